//! A healthy cluster behaves as one gateway, whichever of its gateways is called.

use rekey_keytree::Scheme;
use rekey_member::{Error, Refusal};
use rekey_testbed::{Etcd, Gateway, wait_until};
use rekeyd::admin::Outcome;

use super::fleet::{
    Fleet, NAMES, NOBODY, assert_fails, group, read_credential, turn, wait_in_step,
};

#[test]
fn any_gateway_takes_any_call() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(3);
    let mut fleet = Fleet::start(3, &etcd.endpoints(), &[]);
    let [a, b, c] = &fleet.gateways[..] else {
        unreachable!()
    };

    let create = |at: usize| {
        let client = fleet.clients[at].clone();
        fleet.runtime.spawn(async move {
            client
                .create_group(&group("x"), Scheme::default(), false)
                .await
        })
    };
    let raced = [0, 1, 2]
        .map(create)
        .map(|created| fleet.runtime.block_on(created).unwrap());
    let refusals: Vec<_> = raced
        .iter()
        .filter_map(|created| Some(created.as_ref().err()?.to_string()))
        .collect();
    assert_eq!(refusals, ["group \"x\" exists already"; 2]);
    b.ctl("group create y --scheme oft");
    c.ctl("group create z --open");

    let credential = b.credential("zoë");
    let mut carried = read_credential(&credential).gateways().to_vec();
    let mut all = [a, b, c].map(|gateway| gateway.address.to_string());
    carried.sort();
    all.sort();
    assert_eq!(carried, all);
    let members = ["x", "y", "z"].map(|name| {
        assert!(
            a.ctl(&format!("member add {name} zoë bob"))
                .starts_with("zoë: added\nbob: added\n")
        );
        let (member, _) = fleet.enrol(&credential, name).unwrap();
        b.ctl(&format!("group rotate {name}"));
        wait_in_step(&member, c, name);
        assert_eq!(c.ctl(&format!("member list {name}")), "zoë\nbob\n");
        member
    });
    for gateway in [a, b, c] {
        let (status, listed) = (gateway.json("status"), gateway.json("group list"));
        assert_eq!(
            (status["groups"].as_u64(), status["members"].as_u64()),
            (Some(3), Some(6))
        );
        assert_eq!(
            [0, 1, 2].map(|at| listed[at]["name"].as_str().unwrap()),
            ["x", "y", "z"]
        );
    }
    assert!(matches!(
        fleet.enrol(&credential, "nowhere"),
        Err(Error::Refused(Refusal::NoSuchGroup))
    ));

    // Each answer means that all groups have evicted the name, and all gateways refuse it.
    let admin = a.credential_with("root", &["--admin"]);
    let remotely = |line: &str| {
        c.try_ctl(&[
            "--credential",
            admin.to_str().unwrap(),
            "member",
            "list",
            line,
        ])
    };
    assert!(remotely("y").status.success());
    c.ctl("credential revoke zoë");
    b.ctl("credential revoke root");
    for name in ["x", "y", "z"] {
        assert_eq!(a.ctl(&format!("member list {name}")), "bob\n");
    }
    assert_fails(remotely("y"), 1, "revoked");
    assert!(
        fleet
            .enrol(&credential, "z")
            .is_err_and(|error| error.is_eviction())
    );
    wait_until("the members to end", || {
        members.iter().all(|member| member.key().is_err())
    });

    // Revocations that are made at once each get a number.
    a.ctl("member add x a b c");
    std::thread::scope(|scope| {
        for (gateway, name) in [a, b, c].into_iter().zip(NAMES) {
            let mut revoke = gateway.command("rekeyctl");
            revoke.args(["credential", "revoke", name]);
            scope.spawn(move || assert!(revoke.output().unwrap().status.success()));
        }
    });
    assert_eq!(b.ctl("member list x"), "bob\n");

    a.ctl("group delete y");
    assert_fails(b.try_ctl(&["group", "show", "y"]), 1, "there is no group");
    assert_eq!(c.json("group create y")["members"], 0);
    assert_fails(
        a.try_ctl(&["cluster", "drain", "d"]),
        1,
        "no gateway \"d\" (it has: a, b, c)",
    );
    assert_fails(a.try_ctl(&["cluster", "forget", "c"]), 1, "is running");

    // A gateway that comes back has the revocations, and one that is forgotten is in no credential.
    assert!(fleet.gateways[2].stop().success());
    assert!(fleet.gateways[1].stop().success());
    assert_fails(
        fleet.gateways[0].try_ctl(&["cluster", "drain"]),
        1,
        "nowhere to go",
    );
    fleet.gateways[1].run();
    let b = &fleet.gateways[1];
    assert_eq!(b.json("status")["revocations"], 5);
    assert!(!b.ctl("cluster forget c").contains("\nc "));
    assert_eq!(read_credential(&b.credential("late")).gateways().len(), 2);
}

#[test]
fn writes_beyond_etcds_limits_survive_a_move_and_leave_nothing_behind() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let fleet = Fleet::start(2, &etcd.endpoints(), &[]);
    let id = fleet.gateways[0].json("group create big")["id"]
        .as_str()
        .unwrap()
        .to_owned();
    let (owner, big) = (fleet.owner(), group("big"));
    let (other, client) = (&fleet.gateways[1 - owner], &fleet.clients[1 - owner]);
    let names: Vec<_> = (0..20_000).map(|number| format!("{number:0250}")).collect();
    let changed = fleet
        .runtime
        .block_on(client.change(&big, NOBODY, &names))
        .unwrap();
    assert_eq!(changed.add, vec![Outcome::Added; names.len()]);
    let keys =
        |area: &str| etcd.ctl(&["get", "--prefix", "--keys-only", &format!("/rekeyd/{area}")]);
    assert!(keys("chunks/").split_whitespace().count() >= 5);
    assert!(
        !etcd
            .ctl(&["get", "--prefix", "/rekeyd/"])
            .contains(&names[7]),
        "names are encrypted"
    );

    // As an owner leaves it that is killed between the steps of a write.
    let blob = format!("{id}/03{:024x}/{:016x}/", 1u64 << 50, 7);
    etcd.ctl(&["put", &format!("/rekeyd/chunks/{blob}00000000"), "orphan"]);
    etcd.ctl(&["put", &format!("/rekeyd/staged/{blob}"), "-"]);

    let before = other.json("group show big");
    other.ctl(&format!("cluster drain {}", NAMES[owner]));
    assert_eq!(
        other.json("group show big")["fingerprint"],
        before["fingerprint"]
    );
    assert!(fleet.runtime.block_on(client.members(&big)).unwrap() == names);
    wait_until("the orphan to be removed", || !keys("").contains(&blob));
    other.ctl("group delete big");
    wait_until("all of the group to be removed", || !keys("").contains(&id));
}

#[test]
fn call_does_not_reach_another_group_that_etcd_lists_under_its_name() {
    let Some(_turn) = turn() else { return };
    let etcd = Etcd::on_loopback(1);
    let fleet = Fleet::start(2, &etcd.endpoints(), &[]);
    fleet.gateways[0].ctl("group create secret");
    let caller = 1 - fleet.owner();
    let (gateway, client) = (&fleet.gateways[caller], fleet.clients[caller].clone());
    gateway.ctl("group create public");
    let key = |name: &str| format!("/rekeyd/control/groups/{name}");
    let [public, secret] =
        ["public", "secret"].map(|name| etcd.ctl(&["get", "--print-value-only", &key(name)]));
    gateway.wait_for_metric("rekeyd_cluster_groups", 2.0);

    etcd.ctl(&["put", &key("public"), &secret]);
    wait_until("the gateway to see one ID", || {
        gateway.metric("rekeyd_cluster_groups") == 1.0
    });
    let forwarded = || gateway.metric("rekeyd_cluster_forwarded_total");
    let before = forwarded();
    let call = fleet
        .runtime
        .spawn(async move { client.change(&group("public"), NOBODY, &["mallory"]).await });
    wait_until("the owner to turn the call away", || {
        call.is_finished() || forwarded() >= before + 2.0
    });

    etcd.ctl(&["put", &key("public"), &public]);
    etcd.ctl(&["put", &key("secret"), &secret]);
    fleet.runtime.block_on(call).unwrap().unwrap();
    assert_eq!(gateway.ctl("member list secret"), "");
    assert_eq!(gateway.ctl("member list public"), "mallory\n");
}

#[test]
fn single_gateway_says_that_it_is_in_no_cluster() {
    assert_fails(
        Gateway::start().try_ctl(&["cluster", "status"]),
        1,
        "not in a cluster",
    );
}
