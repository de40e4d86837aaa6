//! Many members on one runtime that fall behind at the same moment.
//!
//! There are 200 unless `REKEYD_TEST_CROWD` gives another number, such as 2000.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rekey_member::probe::Faults;
use rekey_member::{Counters, Credential, Member, Options};
use rekey_testbed::{PATIENCE, wait_until};
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::sync::Semaphore;

use crate::authority::Authority;
use crate::network::hosts;
use crate::site::{GROUP, Site, runtime};

#[test]
fn crowd_that_falls_behind_at_once_recovers_while_rekeying_goes_on() {
    let count = std::env::var("REKEYD_TEST_CROWD").map_or(200, |count| count.parse().unwrap());
    let Some((gateway, hosts)) = hosts(2) else {
        return;
    };
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files).unwrap();
    let site = Site::on_host(&gateway, gateway.ipv4(), "");
    site.change("add", 0..count);
    let witness = site.probe(Some(&hosts[1]), "witness", Faults::default());

    let (runtime, authority) = (hosts[0].run(runtime), Authority::of(&site));
    let turns = Arc::new(Semaphore::new(32));
    let joining: Vec<_> = (0..count)
        .map(|number| {
            let text = authority.credential(&site, &format!("extra-{number}"), |_| {});
            let (credential, turns) = (Credential::parse(text.as_bytes()).unwrap(), turns.clone());
            runtime.spawn(async move {
                let turn = turns.acquire().await;
                let mut options = Options::default();
                options.wait_until_ready = false;
                let member = Member::connect(&credential, GROUP, &options).await.unwrap();
                drop(turn);
                member
            })
        })
        .collect();
    let crowd: Vec<_> = joining
        .into_iter()
        .map(|task| runtime.block_on(task).unwrap())
        .collect();
    site.wait_in_step(&crowd);

    hosts[0].partition();
    (0..5).for_each(|_| site.rotate());
    site.wait_in_step([&witness.member]);
    let (missed, before) = (
        witness.member.key().unwrap().epoch(),
        witness.member.counters(),
    );
    assert!(
        crowd
            .iter()
            .all(|member| member.key().unwrap().epoch() < missed)
    );
    let (recovered, start) = (AtomicBool::new(false), Instant::now());
    hosts[0].heal();
    let rekeys = thread::scope(|scope| {
        let rekeying = scope.spawn(|| {
            let mut rekeys = 0;
            while !recovered.load(Ordering::Relaxed) && start.elapsed() < PATIENCE {
                site.rotate();
                rekeys += 1;
                // One thread does the work of the whole crowd: 1,000 member epochs a second.
                thread::sleep(Duration::from_millis(count as u64));
            }
            rekeys
        });
        wait_until("the crowd to pass the epochs that it missed", || {
            crowd
                .iter()
                .all(|member| member.key().unwrap().epoch() > missed)
        });
        recovered.store(true, Ordering::Relaxed);
        rekeying.join().unwrap()
    });
    println!(
        "{count} members recovered in {:?}, over {rekeys} rekeys",
        start.elapsed()
    );
    let total =
        |counter: fn(Counters) -> u64| crowd.iter().map(Member::counters).map(counter).sum::<u64>();
    let (requests, enrolments) = (total(|c| c.catch_up_requests), total(|c| c.reenrolments));
    println!("they made {requests} catch-up requests and {enrolments} enrolments");
    site.wait_in_step(crowd.iter().chain([&witness.member]));
    assert_eq!(witness.member.counters().epochs - before.epochs, rekeys);
}
