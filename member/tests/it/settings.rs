//! Changed settings reach members that are running, with no enrolment.

use std::time::Duration;

use rekey_member::probe::Faults;
use rekey_testbed::wait_until;

use crate::site::{GROUP, Site};

#[test]
fn a_running_member_follows_the_groups_settings_and_the_config() {
    let mut site = Site::on_loopback("");
    let probe = site.probe(None, "alice", Faults::default());
    let member = &probe.member;
    site.control(&[
        "group",
        "set",
        GROUP,
        "--data-address=239.7.7.7:7",
        "--grace=9s",
    ]);
    wait_until("the data address", || {
        member.data_address().to_string() == "239.7.7.7:7"
    });
    assert_eq!(member.timing().grace, Duration::from_secs(9));

    site.gateway().set("keys.lifetime", "'10m'");
    site.gateway().reload();
    wait_until("the lifetime", || member.timing().lifetime.as_secs() == 600);

    site.gateway().set("keys.lifetime", "'5m'");
    site.gateway().run();
    wait_until("the lifetime after a restart", || {
        member.timing().lifetime.as_secs() == 300
    });
    assert_eq!(member.counters().reenrolments, 0);
}
