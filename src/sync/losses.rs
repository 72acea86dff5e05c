//! Which losses the user is warned of.

use crate::fs::accounts;
use crate::model::{Loss, Losses};

/// An ordinary user expects copies to be the login's own.
pub fn worth_a_warning(losses: Losses) -> Losses {
    if accounts::is_root() { losses } else { losses.without(Loss::Owners).without(Loss::Groups) }
}
