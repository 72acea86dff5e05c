//! A real sshd on loopback, with throwaway keys, for a world's three hosts.

use crate::world::{World, is_alive, until};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

pub struct Sshd {
    process: Child,
    port: u16,
}

/// The start of a script whose rdist uses the default transport.
pub const BY_SSH: &str = "env -u RDIST_RSH";

impl Sshd {
    /// `path` is the hosts' PATH, and `key_options` go before the key in authorized_keys.
    pub fn start(w: &World, path: &str, key_options: &str) -> Self {
        Self::launch(w, path, key_options, "")
    }

    /// `setting` is a further line of its configuration.
    pub fn configured(w: &World, path: &str, setting: &str) -> Self {
        Self::launch(w, path, "", setting)
    }

    fn launch(w: &World, path: &str, key_options: &str, setting: &str) -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        w.sh(&format!(
            r#"mkdir ssh; cd ssh; for key in key host; do ssh-keygen -q -t ed25519 -N '' -f $key; done
            echo "{key_options} $(cat key.pub)" > authorized; echo "test $(cat host.pub)" > known
            printf '%s\n' 'Port {port}' "IdentityFile $PWD/key" 'HostKeyAlias test' "UserKnownHostsFile $PWD/known" \
                'GlobalKnownHostsFile none' 'BatchMode yes' 'ForwardAgent no' > config
            printf '%s\n' "HostKey $PWD/host" "AuthorizedKeysFile $PWD/authorized" 'StrictModes no' 'UsePAM no' 'PidFile none' '{setting}' \
                'ListenAddress 127.0.0.1:{port}' 'ListenAddress 127.0.0.2:{port}' 'ListenAddress 127.0.0.3:{port}' > server
            n=0; for h in a b c; do n=$((n + 1))
                printf '%s\n' "Host $h" "HostName 127.0.0.$n" >> config
                printf '%s\n' "Match LocalAddress 127.0.0.$n" "SetEnv TOP=$TOP HOME=$TOP/$h XDG_STATE_HOME=$TOP/state/$h PATH={path}" >> server
            done
            printf '%s\n' 'Host closed' 'HostName 127.0.0.4' >> config
            printf '#!/bin/sh\necho $$ >> %s/pids\nexec /usr/bin/ssh -F %s/config "$@"\n' $PWD $PWD > ../bin/ssh; chmod +x ../bin/ssh
            printf '%s\n' "root:x:0:0::$PWD:/bin/sh" "nobody:x:65534:65534::$PWD:/bin/sh" > passwd; grep -vE '^(root|nobody):' /etc/passwd >> passwd
            printf '%s\n' 'root:*:::::::' 'nobody:*:::::::' > shadow"#
        ));
        // In a mount namespace of its own, where both users may log in and have no real home.
        let script = "mkdir -p /run/sshd; exec unshare -m sh -c 'for f in passwd shadow; do mount --bind ssh/$f /etc/$f; done
            exec /usr/sbin/sshd -D -f $TOP/ssh/server -E $TOP/ssh/log'";
        let sshd = Self {
            port,
            process: w
                .command(script)
                .uid(0)
                .gid(0)
                .stdout(Stdio::null())
                .stderr(Stdio::inherit())
                .spawn()
                .unwrap(),
        };
        until("the sshd listens", || {
            ["127.0.0.1", "127.0.0.3"]
                .iter()
                .all(|address| TcpStream::connect((*address, port)).is_ok())
        });
        sshd
    }

    /// A connection that has been greeted and does not log in, and so counts against `MaxStartups`.
    pub fn occupy(&self) -> TcpStream {
        let mut greeted = None;
        until("the sshd greets", || {
            let (mut stream, mut start) =
                (TcpStream::connect(("127.0.0.1", self.port)).unwrap(), [0; 4]);
            greeted =
                (stream.read_exact(&mut start).is_ok() && start == *b"SSH-").then_some(stream);
            greeted.is_some()
        });
        greeted.unwrap()
    }

    /// From now on, host `a` is reached through a relay with this round trip.
    pub fn move_away(&self, w: &World, round_trip: Duration) {
        let (listener, port) = (TcpListener::bind("127.0.0.1:0").unwrap(), self.port);
        w.sh(&format!("sed -i '1c Port {}' ssh/config", listener.local_addr().unwrap().port()));
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let far = TcpStream::connect(("127.0.0.1", port)).unwrap();
                delay(near.try_clone().unwrap(), far.try_clone().unwrap(), round_trip / 2);
                delay(far, near, round_trip / 2);
            }
        });
    }

    pub fn with_rdistd(w: &World) -> Self {
        Self::start(w, "$TOP/bin:/usr/bin:/bin", "")
    }
}

fn delay(mut from: TcpStream, mut to: TcpStream, time: Duration) {
    let (sender, receiver) = std::sync::mpsc::channel();
    to.set_nodelay(true).unwrap();
    std::thread::spawn(move || {
        let mut buffer = vec![0; 256 << 10];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let _ = sender.send((Instant::now() + time, buffer[..count].to_vec()));
        }
    });
    std::thread::spawn(move || {
        for (due, bytes) in receiver {
            std::thread::sleep(due - Instant::now());
            let _ = to.write_all(&bytes);
        }
        let _ = to.shutdown(Shutdown::Write);
    });
}

/// Puts lines at the top of the client's configuration, where they win.
pub fn configure(w: &World, lines: &str) {
    w.sh(&format!("{{ cat <<END\n{lines}\nEND\ncat ssh/config; }} > new; mv new ssh/config"));
}

/// Whether an ssh that the world started is still running, or a control socket is left.
pub fn has_leftovers(w: &World) -> bool {
    w.read("ssh/pids").lines().any(|pid| is_alive(pid.parse().unwrap()))
        || !w.paths("tmp").is_empty()
}

impl Drop for Sshd {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
