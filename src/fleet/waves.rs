//! `--waves`: how many hosts go before the rest.

#[derive(Clone, Copy, Debug, PartialEq)]
enum Wave {
    Hosts(usize),
    Percent(usize),
}

/// The sizes of the first waves, none of them zero. The hosts that are left make one more.
#[derive(Clone, Debug, PartialEq)]
pub struct Waves(Vec<Wave>);

/// Why the argument of `--waves` is refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum WavesError {
    #[error("expected counts or percentages above zero, as in 1,10%")]
    BadSize,
}

impl std::str::FromStr for Waves {
    type Err = WavesError;

    fn from_str(text: &str) -> Result<Self, WavesError> {
        let wave = |word: &str| match word.strip_suffix('%') {
            Some(digits) => {
                digits.parse().ok().filter(|share| (1..=100).contains(share)).map(Wave::Percent)
            }
            None => word.parse().ok().filter(|count| *count > 0).map(Wave::Hosts),
        };
        let waves = text.split(',').map(|word| wave(word.trim())).collect::<Option<_>>();
        waves.map(Self).ok_or(WavesError::BadSize)
    }
}

impl Waves {
    pub fn split<T>(&self, hosts: Vec<T>) -> Vec<Vec<T>> {
        let (sizes, mut hosts) = (self.sizes(hosts.len()), hosts.into_iter());
        sizes.into_iter().map(|size| hosts.by_ref().take(size).collect()).collect()
    }

    /// The size of each wave. A percentage is of all the hosts, rounded up.
    pub fn sizes(&self, hosts: usize) -> Vec<usize> {
        let mut left = hosts;
        let wanted = self.0.iter().map(|wave| match *wave {
            Wave::Hosts(count) => count,
            Wave::Percent(share) => (hosts * share).div_ceil(100),
        });
        let sizes = wanted.chain([hosts]).map(|size| {
            let size = size.min(left);
            left -= size;
            size
        });
        sizes.filter(|size| *size > 0).collect()
    }
}

#[cfg(test)]
mod tests;
