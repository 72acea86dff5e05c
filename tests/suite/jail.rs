//! A host that has nothing but a static shell and its tools: no C library, no users and no `/proc`.

use crate::world::World;

/// From now on, every login is to the home `jail/home`.
pub fn lock_in(w: &World) {
    w.as_root(
        "mkdir -p jail/bin jail/dev jail/home; cp /bin/busybox jail/bin/; touch jail/dev/null
         chroot jail /bin/busybox --install -s /bin",
    );
    w.bind("/dev/null", "jail/dev/null");
    w.serve_with("env -i HOME=/home PATH=/bin $(command -v chroot) $TOP/jail");
}
