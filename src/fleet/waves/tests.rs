use super::{Waves, WavesError};

#[test]
fn the_rest_is_the_last_wave() {
    let table: &[(&str, usize, &[usize])] = &[
        ("1,10%", 200, &[1, 20, 179]),
        ("1,10%", 3, &[1, 1, 1]),
        ("10%", 11, &[2, 9]),
        ("50%,50%", 5, &[3, 2]),
        ("5,5", 3, &[3]),
        ("100%,1", 4, &[4]),
        (" 1 , 2 ", 3, &[1, 2]),
        ("1,10%", 0, &[]),
    ];
    for (text, hosts, sizes) in table {
        assert_eq!(text.parse::<Waves>().unwrap().sizes(*hosts), *sizes, "{text} of {hosts}");
    }
}

#[test]
fn a_size_is_above_zero_and_at_most_all() {
    for text in ["", "0", "0%", "101%", "x", "-1", "1,", "1.5%", "%"] {
        assert_eq!(text.parse::<Waves>(), Err(WavesError::BadSize), "{text}");
    }
}

#[test]
fn hosts_keep_their_order() {
    let waves: Waves = "1,2".parse().unwrap();
    assert_eq!(waves.split(vec![5, 4, 3, 2, 1]), [vec![5], vec![4, 3], vec![2, 1]]);
}
