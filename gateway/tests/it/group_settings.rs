//! A group's own settings, through `rekeyctl` and the admin API.

use std::time::Duration;

use rekey_testbed::Gateway;
use serde_json::json;

use crate::caller::{assert_fails, http, join, load};

#[test]
fn own_settings_reach_joiners_and_outlive_a_restart_and_a_restore() {
    let mut gateway = Gateway::start();
    gateway.ctl("group create g --open --lifetime 10m --grace 5s --member-mbit 0.5");
    let set = gateway.ctl("group set g --grace default --data-address 239.9.9.9:5000");
    for line in [
        "lifetime     10m (its own)\n",
        "grace        2s\n",
        "budget       0.5 Mbit/s for each member (its own)\n",
        "lanes        1, at 239.192.",
    ] {
        assert!(set.contains(line), "{set}");
    }
    let backup = gateway.folder().join("backup");
    gateway.ctl(&format!("backup {}", backup.display()));
    let credential = load(gateway.credential("alice"));
    let check = |gateway: &Gateway<'_>| {
        let group = gateway.json("group show g");
        let own = json!({"lifetime_ms": 600_000, "member_bits_per_second": 500_000, "data_address": "239.9.9.9:5000"});
        assert_eq!(group["own_settings"], own);
        let welcome = join(&credential).unwrap();
        assert_eq!(welcome.timing.lifetime, Duration::from_secs(600));
        assert_eq!(welcome.data_address.to_string(), "239.9.9.9:5000");
        assert_eq!(group["head_address"], welcome.head_address.to_string());
        assert_eq!(group["lane_addresses"], json!([welcome.lane_address]));
    };
    check(&gateway);
    gateway.run();
    check(&gateway);
    gateway.ctl("group set g --lifetime 1h");
    gateway.stop();
    let mut restore = gateway.command("rekeyd");
    let restored = restore.arg("restore").arg(backup).output().unwrap();
    assert!(restored.status.success(), "{restored:?}");
    gateway.run();
    check(&gateway);
}

#[test]
fn bad_settings_are_refused_and_change_nothing() {
    let gateway = Gateway::start();
    gateway.ctl("group create g");
    for (flags, cause) in [
        ("--lifetime 2s", "heartbeat must be"),
        ("--lifetime 5", "a time with its unit"),
        ("--lifetime 500000000y", "lifetime must be"),
        ("--grace 1ms", "grace must be"),
        ("--longest-wait 2m", "longest_wait must be"),
        ("--member-mbit NaN", "expected a number"),
        ("--data-address 10.0.0.1:5", "not a multicast address"),
        ("--data-address 232.1.1.1:5", "source-specific"),
        ("--data-address 239.1.1.1:0", "port other than 0"),
    ] {
        for command in ["group set g", "group create h"] {
            let line = format!("{command} {flags}");
            let args: Vec<_> = line.split(' ').collect();
            assert_fails(gateway.try_ctl(&args), 2, cause);
        }
    }
    assert_fails(gateway.try_ctl(&["group", "set", "g"]), 2, "a setting");
    let (status, problem) = http(&gateway, "PATCH /v1/groups/g/settings", r#"{"life": 1}"#);
    assert_eq!((status, &problem["code"]), (400, &json!("bad_request")));
    assert_eq!(gateway.json("group show g")["own_settings"], json!({}));
    assert_eq!(gateway.json("status")["groups"], 1);
}
