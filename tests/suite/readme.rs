//! The README's example, read from the README.

use crate::world::World;

/// The distfile and the commands of the section "Use".
fn example() -> (&'static str, Vec<&'static str>) {
    let (_, section) = include_str!("../../README.md").split_once("Write a `Distfile`").unwrap();
    let mut blocks = section.split("```").skip(1).step_by(2);
    let distfile = blocks.next().unwrap();
    (distfile, blocks.next().unwrap().lines().filter(|line| line.starts_with("rdist")).collect())
}

#[test]
fn the_example_previews_stops_at_a_failed_canary_and_takes_it_back() {
    let (distfile, commands) = example();
    let [diff, waves, undo, watch, copy] = commands[..] else { panic!("{commands:?}") };
    // Its absolute paths become relative ones, which keeps them in the world.
    let distfile = distfile.replace("\n/", "\n").replace(" /", " ");
    assert!(distfile.split_whitespace().all(|word| !word.starts_with('/')), "{distfile}");
    let setup = r#"for n in $(seq 12); do mkdir web$n.example.org; done; mkdir desk; put notes
        put bin/nginx '#!/bin/sh
            grep -q good etc/nginx/nginx.conf'
        put bin/systemctl '#!/bin/sh
            cat etc/nginx/nginx.conf >> reloads'
        chmod +x bin/nginx bin/systemctl; put srv/config/nginx/nginx.conf good"#;
    for w in World::for_each_user(setup) {
        let confs = || w.sh("for n in $(seq 12); do cat web$n.example.org/etc/nginx/*; done");
        let all_good = ["good"; 12].join(" ");
        w.distfile(&distfile).run(diff).exits(0).says("+good");
        w.run(waves).exits(0);
        assert_eq!(confs(), all_good);

        w.sh("put srv/config/nginx/nginx.conf broken 2000");
        w.run(diff).exits(0).says("-good\n+broken\n");
        for _ in 0..2 {
            w.run(waves).exits(1).complains("web12.example.org: skipped");
            assert_eq!(confs(), all_good.replacen("good", "broken", 1));
        }
        w.run(undo).exits(0);
        assert_eq!(confs(), all_good);
        assert_eq!(w.sh("cat web1.example.org/reloads"), "good good");
        assert_eq!(w.sh("cat web*/reloads | wc -l"), "13");

        w.sh("put srv/config/nginx/nginx.conf 'good too' 3000");
        w.run(waves).exits(0);
        assert_eq!(confs(), all_good.replace("good", "good too"));
        let watcher = crate::watcher::Watching::by(&w, watch.split('#').next().unwrap());
        w.sh("put srv/config/nginx/nginx.conf 'good at last' 4000");
        watcher.until("all had it", || confs() == all_good.replace("good", "good at last"));
        watcher.stop();
        w.run(copy).exits(0);
        assert_eq!(w.tree("desk"), "notes=x");
    }
}
