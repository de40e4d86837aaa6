//! Forward secrecy and expiry that evicts, against one who records the group's multicast.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use rekey_crypto::{GroupKey, Secret, unwrap};
use rekey_keytree::{Epoch, Records};
use rekey_member::{Error, Event, Member, Options};
use rekey_testbed::{Gateway, PATIENCE, wait_for, wait_until};
use rekey_transport::Receiver;
use rekey_wire::catch_up::{Answer, MAX_BYTES, Query};
use rekey_wire::enrol::{self, Action, Protocol, Reply, Request, RequestExtras};
use rekey_wire::{Credential, EpochInfo, Kind, Prefix, Welcome, read_epoch};

use crate::caller::{assert_fails, exchange, join, load, tls, tls_speaking};
use crate::probes::{Probe, listed, runtime};
use crate::rotation::{rekeyd, succeed};
use crate::stream::Stream;

/// A running gateway with the group `g`, and all that it has multicast.
struct Recording {
    gateway: Gateway<'static>,
    socket: Receiver,
    datagrams: BTreeMap<Epoch, Vec<Vec<u8>>>,
}

impl Recording {
    fn start(flags: &str) -> Self {
        let gateway = Gateway::init()
            .with("multicast.sets", "1")
            .with("multicast.lanes", "1");
        let addresses = [0, 2].map(|last| Ipv4Addr::new(239, 192, 0, last).into());
        let socket = Receiver::open("lo", &addresses, gateway.multicast_port(), Some(8 << 20));
        let gateway = gateway.started();
        gateway.ctl(&format!("group create g --scheme lkh {flags}"));
        gateway.ctl("member add g ann bob cy");
        Self {
            gateway,
            socket: socket.unwrap(),
            datagrams: BTreeMap::new(),
        }
    }

    fn churn(&self, rounds: usize) {
        for _ in 0..rounds {
            self.gateway.ctl("member add g visitor");
            self.gateway.ctl("member evict g visitor");
        }
    }

    fn epoch(&self) -> u64 {
        self.gateway.json("group show g")["epoch"].as_u64().unwrap()
    }

    /// The epochs whose keys follow from the keys in `stolen` and all that has been sent so far.
    fn opened_with(&mut self, stolen: &Welcome) -> Vec<u64> {
        let latest = self.epoch();
        let epochs: Vec<(EpochInfo, Records)> = wait_for("every epoch to be recorded", || {
            let _ = self.socket.receive(|datagram| {
                let Prefix { kind, epoch, .. } = Prefix::parse(datagram).unwrap();
                if matches!(kind, Kind::Head | Kind::Data) {
                    self.datagrams
                        .entry(epoch)
                        .or_default()
                        .push(datagram.to_vec());
                }
            });
            let read = |epoch| {
                let datagrams = self.datagrams.get(&Epoch(epoch))?.iter().map(Vec::as_slice);
                read_epoch(datagrams, &stolen.public_key).ok()
            };
            (1..=latest).map(read).collect()
        });

        // Every key is tried on every wrap, whether it was sent before or after the key was made.
        let keyring = &stolen.standing.keyring;
        let mut known = vec![keyring.individual().clone()];
        known.extend(
            keyring
                .path_bytes()
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(Secret::from_bytes),
        );
        let mut tried = 0;
        while let Some(key) = known.get(tried).cloned() {
            for (info, records) in &epochs {
                for (wrap, level) in (records.wraps.iter())
                    .flat_map(|wrap| (0..=info.height).map(move |level| (wrap, level)))
                {
                    let found = unwrap(&key, &info.salt, level, wrap);
                    known.extend(found.filter(|found| !known.contains(found)));
                }
            }
            tried += 1;
        }
        let is_open = |info: &&EpochInfo| {
            let key = |root| GroupKey::derive(root, info.group.0, info.epoch.0, &info.salt);
            (known.iter()).any(|root| Some(key(root).fingerprint()) == info.fingerprint)
        };
        let opened = epochs.iter().map(|(info, _)| info).filter(is_open);
        opened.map(|info| info.epoch.0).collect()
    }

    fn answers_catch_up_of(&self, stolen: &Welcome) -> bool {
        let (keyring, socket) = (
            &stolen.standing.keyring,
            UdpSocket::bind("127.0.0.1:0").unwrap(),
        );
        let query = Query::new(
            stolen.group,
            stolen.standing.epoch,
            keyring,
            8,
            rand::random(),
        );
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
            .send_to(query.datagram(), self.gateway.address)
            .unwrap();
        let mut reply = [0; MAX_BYTES];
        let length = socket.recv(&mut reply).unwrap();
        matches!(
            query.open(&reply[..length], &stolen.public_key).unwrap(),
            Answer::Current(_)
        )
    }
}

/// As a member that promises to enrol again, and never does.
fn join_once(credential: &Credential) -> Box<Welcome> {
    let request = Request {
        group: "g".parse().unwrap(),
        action: Action::Join,
    };
    let extras = RequestExtras {
        enrols_by_period: true,
    };
    let (mut stream, mut reply) = (tls_speaking(credential, Protocol::V2.alpn()), Vec::new());
    stream
        .write_all(&request.encode_in(Protocol::V2, &extras))
        .unwrap();
    stream.read_to_end(&mut reply).unwrap();
    match Reply::decode_in(Protocol::V2, &reply[enrol::LENGTH_BYTES..]).unwrap() {
        Reply::Welcome(welcome) => welcome,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_new_credential_opens_the_past_of_a_plain_group_and_none_of_a_forward_secret_one() {
    for (flags, opens_the_past) in [("", true), ("--forward-secrecy 1h", false)] {
        let mut recording = Recording::start(flags);
        join(&load(recording.gateway.credential("ann"))).unwrap();
        recording.churn(6);
        let before = recording.epoch();
        let welcome = join(&load(recording.gateway.credential("ann"))).unwrap();
        recording.churn(1);
        let first = if opens_the_past { 1 } else { before + 1 };
        assert_eq!(
            recording.opened_with(&welcome),
            Vec::from_iter(first..=recording.epoch())
        );
    }
}

#[test]
fn no_admin_credential_opens_the_past_by_turning_forward_secrecy_off() {
    let mut recording = Recording::start("--forward-secrecy 1h");
    recording.churn(2);
    let (gateway, before) = (&recording.gateway, recording.epoch());
    let admin = gateway.credential_with("thief", &["--admin"]);
    let set = |period| {
        let line = ["group", "set", "g", "--forward-secrecy", period];
        gateway.try_ctl(&[&["--credential", admin.to_str().unwrap()], &line[..]].concat())
    };
    for off in ["off", "default"] {
        assert_fails(set(off), 1, "admin socket");
    }
    assert!(set("2h").status.success());
    // This name has never enrolled, so its key is as old as the group.
    let welcome = join(&load(gateway.credential("cy"))).unwrap();
    assert_eq!(recording.opened_with(&welcome), [before + 1]);
}

#[test]
fn a_stolen_individual_key_goes_dead_when_its_member_enrols_again_or_its_period_ends() {
    let mut recording = Recording::start("--forward-secrecy 1h");
    let credential = load(recording.gateway.credential("ann"));
    let stolen = join_once(&credential);
    recording.churn(1);
    assert!(recording.answers_catch_up_of(&stolen));
    let last_open = recording.epoch();

    recording.gateway.ctl("group set g --forward-secrecy 2s");
    let stolen_next = join_once(&credential);
    assert_eq!(stolen_next.extras.enrol_every, Some(Duration::from_secs(2)));
    // The deadline is in the store before the welcome leaves.
    recording.gateway.run();
    wait_until("the key to lapse", || {
        !recording.answers_catch_up_of(&stolen_next)
    });
    let lapsed_at = recording.epoch();
    recording.churn(2);
    assert!(!recording.answers_catch_up_of(&stolen));
    assert_eq!(
        recording.opened_with(&stolen),
        Vec::from_iter(stolen.standing.epoch.0..=last_open)
    );
    assert_eq!(
        recording.opened_with(&stolen_next),
        Vec::from_iter(last_open + 1..lapsed_at)
    );
    assert!(listed(&recording.gateway, "g").contains("ann"));

    // Nor does a restore bring back a key that the backup has.
    let in_backup = join_once(&credential);
    let gateway = &mut recording.gateway;
    gateway.ctl("group set g --forward-secrecy off");
    gateway.ctl("group set g --forward-secrecy 1h");
    gateway.ctl(&format!("backup {}/backup", gateway.folder().display()));
    gateway.kill();
    succeed(&mut rekeyd(gateway, "restore backup"));
    gateway.run();
    assert!(!recording.answers_catch_up_of(&in_backup));
}

#[test]
fn a_key_that_declines_the_period_goes_dead_with_its_credential() {
    let recording = Recording::start("--forward-secrecy 2s");
    let gateway = &recording.gateway;
    let lasting = join(&load(gateway.credential("bob"))).unwrap();
    let brief = join(&load(gateway.credential_with("ann", &["--lifetime", "3s"]))).unwrap();
    wait_until("the key to lapse", || {
        !recording.answers_catch_up_of(&brief)
    });
    assert!(recording.answers_catch_up_of(&lasting));
    assert!(listed(gateway, "g").contains("ann"));
}

#[test]
fn no_line_is_lost_while_members_enrol_again_under_churn() {
    // Long times, so that a stalled test machine is not taken for a loss.
    let gateway = Gateway::init()
        .with("keys.activation", "'2s'")
        .with("keys.grace", "'20s'")
        .started();
    gateway.ctl("group create g --scheme oft");
    let mut stream = Stream::start(&gateway, "g");
    gateway.ctl("group set g --forward-secrecy 4s");
    wait_until("each member to enrol twice more", || {
        gateway.ctl("member add g visitor");
        gateway.ctl("member evict g visitor");
        gateway.metric("rekeyd_enrolments_total{action=\"resume\"}") >= 4.0
    });
    stream.wait_for_more();
    stream.assert_nothing_lost();
}

#[test]
fn of_two_processes_with_one_credential_the_later_one_stays() {
    let (runtime, gateway) = (runtime(), Gateway::start());
    gateway.ctl("group create g --open --forward-secrecy 1h");
    let credential = load(gateway.credential("ann"));
    let connect = || {
        runtime
            .block_on(Member::connect(&credential, "g", &Options::default()))
            .unwrap()
    };
    let first = connect();
    let mut events = first.events();
    let second = connect();
    wait_until("the first to end", || {
        matches!(events.try_next(), Some(Event::Ended(Error::Evicted)))
    });
    let shown = gateway.json("group rotate g");
    wait_until("the second to follow", || {
        shown["epoch"] == second.key().unwrap().epoch()
    });
}

#[test]
fn a_name_is_evicted_once_every_credential_that_it_enrolled_with_has_expired() {
    let (runtime, mut gateway) = (runtime(), Gateway::start());
    gateway.ctl("group create g --open --evict-expired");
    gateway.ctl("group create plain --open");
    gateway.ctl("member add g absent");
    let mut lasting = Probe::enrol(&runtime, &gateway, "g", "lasting");
    for name in ["brief", "lasting"] {
        let credential = load(gateway.credential_with(name, &["--lifetime", "4s"]));
        for group in ["plain", "g"] {
            let (group, action) = (group.parse().unwrap(), Action::Join);
            let reply = exchange(tls(&credential), &Request { group, action }.encode());
            assert!(matches!(reply, Ok(Reply::Welcome(_))), "{reply:?}");
        }
    }
    gateway.run();
    let line = gateway.process().stderr.line_containing("has expired");
    assert!(
        line.contains("member_leave") && line.contains("\"brief\""),
        "{line}"
    );
    assert_eq!(Vec::from_iter(listed(&gateway, "g")), ["absent", "lasting"]);
    assert_eq!(gateway.metric("rekeyd_expired_members_total"), 1.0);
    lasting.wait_in_step(&gateway);
    assert_eq!(listed(&gateway, "plain").len(), 2);
    join(&load(gateway.credential("brief"))).unwrap();
}

#[test]
fn enrolments_in_a_plain_group_are_on_record_for_when_expiry_is_turned_on() {
    let mut gateway = Gateway::start();
    gateway.ctl("group create g");
    gateway.ctl("member add g brief");
    let credential = load(gateway.credential_with("brief", &["--lifetime", "3s"]));
    assert_eq!(join(&credential).unwrap().standing.epoch, Epoch(1));
    assert!(gateway.stop().success());
    gateway.run();
    gateway.ctl("group set g --evict-expired");
    wait_until("the eviction", || listed(&gateway, "g").is_empty());
    for period in ["1s", "2500ms", "367d"] {
        let refused = gateway.try_ctl(&["group", "set", "g", "--forward-secrecy", period]);
        assert_fails(refused, 2, "from 2 s to 366 days");
    }
}

#[test]
fn every_enrolment_and_leave_is_audited_by_name() {
    let mut gateway = Gateway::start();
    gateway.ctl("group create g --open");
    let credential = load(gateway.credential("ann"));
    gateway.set("log.level", "'error'");
    gateway.process().signal(rekey_testbed::Signal::HUP);
    let ask = |action| {
        let group = "g".parse().unwrap();
        exchange(tls(&credential), &Request { group, action }.encode()).unwrap();
    };
    // More than any throttle lets through.
    for _ in 0..60 {
        ask(Action::Join);
        ask(Action::Leave);
    }
    for action in ["member_enrol", "member_leave"].repeat(60) {
        let line = gateway.process().stderr.line_containing("action=\"member_");
        let fields = [
            action,
            "name=\"ann\"",
            "group=\"g\"",
            "result=\"ok\"",
            "127.0.0.1",
            "issued",
        ];
        assert!(fields.iter().all(|field| line.contains(field)), "{line}");
    }
}
