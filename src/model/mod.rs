//! Files, and changes to them, as all other modules speak of them. Nothing here does I/O.
//!
//! A scan finds `entry`s at `path`s, owned by `account`s. A client asks for a `change`, and hears
//! its outcome. These types may be changed freely: the wire and the state directory know them only
//! through the frozen layouts of `content::v1`.

mod account;
mod capabilities;
mod change;
mod entry;
mod error;
mod location;
mod path;
mod side;
mod spelling;
mod text;
mod threads;

pub use account::{Account, Privileges, Role, TooManyAccounts, Who};
pub use capabilities::{
    Capabilities, FILE_CAPABILITIES, Loss, Losses, SELINUX_LABEL, TimeRange, Volume, Volumes,
};
pub use change::{
    Action, Applied, Change, ChangeId, Displaced, Expect, Meta, Op, Outcome, Piece, Place, RootId,
};
pub use entry::{
    AclEntry, Age, Attrs, Checksum, Digest, Entry, Found, Kind, Listing, Mode, Stamp, State, Time,
    Version, Xattr, XattrValue, Xattrs,
};
pub use error::FileError;
pub use location::{DirIdentity, Location, Mount};
pub use path::{MAX_PATH, Name, RelPath, base_name, join, tidy};
pub use side::Side;
pub use spelling::{folded, lookalikes};
pub use text::{Bytes, annotate, cause, hex, printable, shell_quote, shown};
pub use threads::{joined, lock};
