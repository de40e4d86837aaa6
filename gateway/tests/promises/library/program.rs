// A program that uses every documented item of `rekey_member` and `rekeyd::admin` as released, in
// each way that a later change could break: it spells out types, builds and takes apart whatever is
// not `#[non_exhaustive]`, and names the traits. It must compile against the release too.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::SocketAddr;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rekey_keytree::Scheme;
use rekey_member::{
    Counters, Credential, CredentialError, Dropped, Error, Event, Events, ExportTooLong,
    Fingerprint, Key, MAX_PAYLOAD_BYTES, Member, OVERHEAD_BYTES, OpenError, Opened, Options,
    Refusal, SealError, SenderId, Timing, Via, blocking,
};
use rekey_wire::{CredentialParts, GroupName, MemberName, NameError};
use rekeyd::admin::{
    Changed, Client, ClientError, ClusterStatus, EtcdMember, Gateway, Group, Issued, MAX_NAMES,
    Outcome, Role, Sent, Status,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

type Done<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

const NOBODY: &[&str] = &[];

/// Drives the gateway that runs with `config`.
pub fn run(config: &Path) -> Done {
    let runtime = tokio::runtime::Runtime::new()?;
    let client: Client = Client::from_config(config)?;
    let socket: PathBuf = config.with_file_name("admin.sock");
    // Spawning them requires that every call's future is `Send`.
    let [alice, bob] = runtime.block_on(runtime.spawn(administer(client.clone(), socket)))??;
    runtime.block_on(runtime.spawn(follow(client, alice)))??;
    follow_blocking(&bob)
}

async fn administer(client: Client, socket: PathBuf) -> Done<[Credential; 2]> {
    let name = GroupName::new("g")?;
    let created: Group = client.create_group(&name, Scheme::Oft, true).await?;
    assert_eq!((created.scheme.as_str(), created.open), ("oft", true));
    let changed: Changed = client.change(&name, NOBODY, &["eve".to_owned()]).await?;
    assert_eq!(changed.add, [Outcome::Added]);
    let members: Vec<String> = client.members(&name).await?;
    assert_eq!(members, ["eve"]);
    let rotated: Group = client.rotate(&name).await?;
    assert!(rotated.epoch > changed.epoch);
    let () = client.revoke(&MemberName::new("eve")?).await?;

    let other = "other".parse()?;
    client
        .create_group(&other, "lkh-chain".parse()?, false)
        .await?;
    let () = client.delete_group(&other).await?;
    let groups: Vec<Group> = Client::local(socket).groups().await?;
    assert_eq!(groups.len(), 1);
    let mut backup = Vec::new();
    let () = client.backup(&mut backup).await?;
    assert!(backup.starts_with(b"rekeyd backup"));

    let day = Some(Duration::from_secs(86_400));
    let admin: Issued = client.issue(&"op".parse()?, Role::Admin, day).await?;
    let status: Status = Client::remote(admin.credential).status().await?;
    assert_eq!(status.revocations, 1);
    let alone: [Result<ClusterStatus, ClientError>; 4] = [
        client.cluster().await,
        client.drain(None).await,
        client.resume(Some("a")).await,
        client.forget("a").await,
    ];
    for answer in alone {
        assert!(
            matches!(answer, Err(ClientError::Refused { code, .. }) if code == "not_clustered")
        );
    }

    let alice = client.issue(&"alice".parse()?, Role::Member, None).await?;
    let bob = client.issue(&"bob".parse()?, Role::default(), None).await?;
    let text: &str = &bob.credential.to_text();
    let refused: CredentialError = Credential::parse(b"version = 1\n[").unwrap_err();
    assert_eq!(refused.line(), Some(2usize));
    Ok([alice.credential, Credential::read(text.as_bytes())?])
}

async fn follow(client: Client, credential: Credential) -> Done {
    let mut options = Options::default();
    options.interface = Some(String::from("lo"));
    options.timeout = Duration::from_secs(60);
    options.wait_until_ready = false;
    options.catch_up_delay = Duration::from_millis(200);
    options.receive_buffer_bytes = Some(1usize << 20);
    options.max_senders = 16usize;
    let member: Member = Member::connect(&credential, "g", &options).await?;
    let () = member.ready().await;
    assert!(SocketAddr::ip(&member.data_address()).is_multicast());
    assert_eq!(String::as_str(&member.interface()), "lo");

    let datagram: Vec<u8> = member.seal(b"EURUSD")?;
    assert_eq!((datagram.len(), OVERHEAD_BYTES), (66, 60));
    let opened: Opened = member.open(&datagram)?;
    assert!(opened.is_own && opened.payload == b"EURUSD");
    assert_eq!(member.open(&datagram), Err(OpenError::Replayed));
    assert_eq!(
        member.seal(&vec![0; MAX_PAYLOAD_BYTES + 1]),
        Err(SealError::TooLong(65_448))
    );

    let mut events: Events = member.events();
    let first: Option<Event> = events.try_next();
    assert!(matches!(first, Some(Event::Key(_))));
    let name = "g".parse()?;
    client.rotate(&name).await?;
    let group: Group = client.group(&name).await?;
    let mut key: Key = member.key()?;
    while key.epoch() < group.epoch {
        key = events.next_key().await?;
    }
    assert_eq!(Some(key.fingerprint().to_string()), group.fingerprint);
    let () = key.export("srtp", &mut [0; 8160])?;
    let too_long: Result<(), ExportTooLong> = key.export(b"srtp", &mut [0; 8161]);
    assert!(too_long.is_err());
    let [arrived, active, expires]: [Instant; 3] =
        [key.arrived_at(), key.active_at(), key.expires_at()];
    assert!(arrived <= active && active < expires);

    let () = member.leave().await?;
    let mut last: Option<Event> = None;
    while let Some(event) = events.next().await {
        last = Some(event);
    }
    assert!(matches!(last, Some(Event::Ended(Error::Left))));
    let absent: Result<(), Error> = rekey_member::leave(&credential, "absent", &options).await;
    assert_eq!(absent, Err(Error::Refused(Refusal::NoSuchGroup)));
    Ok(())
}

fn follow_blocking(credential: &Credential) -> Done {
    let options = Options::default();
    let member: blocking::Member = blocking::Member::connect(credential, "g", &options)?;
    let () = member.ready();
    let key: Key = member.events().next_key()?;
    assert_eq!(Member::key(&member)?.fingerprint(), key.fingerprint());
    let mut events: blocking::Events = member.events();
    let first: Option<Event> = events.next_within(Duration::from_secs(60));
    assert!(first.is_some());
    let () = member.leave()?;
    assert!(matches!(events.last(), Some(Event::Ended(Error::Left))));
    let absent: Result<(), Error> = blocking::leave(credential, "absent", &options);
    assert_eq!(absent, Err(Error::Refused(Refusal::NoSuchGroup)));
    Ok(())
}

// The rest needs only to compile.

/// `fields!(Type { field: FieldType, ... })`
macro_rules! fields {
    ($($type:ty { $($field:ident: $kind:ty),* })*) => {
        $(const _: fn($type) = |value| { $(let _: $kind = value.$field;)* };)*
    };
}

/// `implement!([Bounds] Type, ...)`
macro_rules! implement {
    ([$($bounds:tt)*] $($type:ty),*) => {
        const _: fn() = || {
            fn check<T: $($bounds)*>() {}
            $(check::<$type>();)*
        };
    };
}

fields! {
    Opened { payload: Vec<u8>, sender: SenderId, sequence: u64, epoch: u64, is_own: bool }
    Counters {
        datagrams: u64, epochs: u64, repaired: u64, catch_up_requests: u64, catch_ups: u64,
        reenrolments: u64, tried_after_eviction: u64
    }
    Status {
        version: String, uptime_seconds: u64, problem: Option<String>, groups: usize, members: u64,
        revocations: usize, queued: usize, unsent_epochs: usize, sent: Sent, shards: usize,
        kernel: String, transport: String, interface: String, enrolment: Vec<String>,
        can_issue: bool, certificate_expires: String
    }
    Sent { epochs: u64, changes: u64, wraps: u64, packets: u64, bytes: u64 }
    Group {
        name: String, id: String, scheme: String, open: bool, epoch: u64, members: u32, height: u8,
        fingerprint: Option<String>, key_age_ms: u64, queued: usize, sent: Sent
    }
    Changed { epoch: u64, evict: Vec<Outcome>, add: Vec<Outcome> }
    Issued { credential: Credential, expires: String }
    ClusterStatus {
        gateway: String, problem: Option<String>, groups: usize, unowned_groups: usize,
        gateways: Vec<Gateway>, etcd: Vec<EtcdMember>
    }
    Gateway {
        name: String, state: String, enrolment: Vec<String>, groups: usize, version: Option<String>,
        members: u64, standby_groups: usize, standby_lag_epochs: u64, problem: Option<String>
    }
    EtcdMember {
        endpoint: String, state: String, version: Option<String>, size_bytes: u64,
        problem: Option<String>
    }
}

implement!([Send + Sync + Unpin + 'static]
    Member, Events, Event, Key, Options, Opened, Counters, Timing, Credential, blocking::Member,
    blocking::Events, Client, Status, Group, Changed, Issued, ClusterStatus);
implement!([UnwindSafe + RefUnwindSafe] Key, Event, Options, Opened, Error);
implement!([Clone] Client);
implement!([Debug] Events, blocking::Events, Issued);
implement!([Clone + Debug] Member, blocking::Member, Event, Key, Credential);
implement!([Clone + Debug + Eq]
    Options, Opened, Error, SealError, CredentialError, Status, Group, Changed, ClusterStatus,
    Gateway, EtcdMember);
implement!([Copy + Debug + Eq] Counters, Timing, OpenError, ExportTooLong, Sent, Role, NameError);
implement!([Copy + Debug + Eq + Hash] Via, Dropped, Refusal, Fingerprint, SenderId);
implement!([Copy + Debug + Ord] Outcome);
implement!([Default] Options, Counters, Sent, Role, EtcdMember, Scheme);
implement!([Display] Fingerprint, SenderId, GroupName, MemberName);
implement!([std::error::Error + Send + Sync + 'static]
    Error, SealError, OpenError, ExportTooLong, CredentialError, Refusal, ClientError);
implement!([Serialize + DeserializeOwned]
    Status, Sent, Group, Changed, Outcome, Role, ClusterStatus, Gateway, EtcdMember);
implement!([From<Refusal> + From<NameError>] Error);
implement!([From<Error>] SealError);
implement!([Iterator<Item = Event>] blocking::Events);

const _: () = assert!(MAX_NAMES >= 1 << 20 && Credential::MAX_BYTES >= 1 << 20);
const _: usize = Credential::MAX_GATEWAYS;
const _: [Dropped; 8] = Dropped::ALL;
const _: fn(Dropped) -> &'static str = Dropped::name;
const _: fn(&Counters, Dropped) -> u64 = Counters::dropped;
const _: fn(&Member) -> Counters = Member::counters;
const _: fn(&Member) -> Timing = Member::timing;
const _: fn(&Key) -> Via = Key::via;
const _: fn(&Error) -> bool = Error::is_eviction;
const _: fn([u8; 16]) -> (Fingerprint, SenderId) = |bytes| (Fingerprint(bytes), SenderId(bytes));
const _: fn(&Credential) -> &[String] = Credential::gateways;
const _: fn(&Credential) -> &rustls::pki_types::ServerName<'static> = Credential::server_name;
const _: fn(&Credential) -> &[rustls::pki_types::CertificateDer<'static>] =
    Credential::certificates;
const _: fn(&Credential, &[u8]) -> rustls::ClientConfig = Credential::tls_config;

const _: fn(&[String], &str) -> Result<Credential, CredentialError> = |gateways, text| {
    Credential::new(CredentialParts {
        gateways,
        server_name: text,
        trust_anchor: text,
        certificate: text,
        private_key: text,
    })
};
const _: fn(Duration) -> Timing = |time| Timing {
    activation: time,
    grace: time,
    lifetime: time,
    heartbeat: time,
};

// These four were released without `#[non_exhaustive]`.
const _: fn(Via, Role, Dropped, Refusal) = |via, role, dropped, refusal| {
    use {Dropped::*, Refusal::*};
    let (Via::Multicast | Via::CatchUp | Via::Enrolment) = via;
    let (Role::Member | Role::Admin) = role;
    let (Malformed | Truncated | OtherGroup | Replayed | Forged | Altered | Overflow | Unneeded) =
        dropped;
    let (NoSuchGroup | NotAMember | Evicted | Revoked | WrongCredential | Busy | StoreUnavailable
    | NotServedHere | BadRequest | BadVersion) = refusal;
};

// Building a variant requires that it has no further field.
const _: fn(fn() -> String) -> [Error; 13] = |text| {
    [
        Error::GroupName(NameError::Empty),
        Error::Network(text()),
        Error::Unreachable {
            gateway: text(),
            cause: text(),
        },
        Error::UntrustedGateway {
            gateway: text(),
            cause: text(),
        },
        Error::Protocol {
            gateway: text(),
            cause: text(),
        },
        Error::CredentialRejected(text()),
        Error::CredentialExpired,
        Error::CredentialRevoked,
        Error::Evicted,
        Error::Refused(Refusal::Busy),
        Error::KeyExpired,
        Error::Left,
        Error::Stopped,
    ]
};
const _: fn(Key, u64) -> [Event; 5] = |key, epoch| {
    [
        Event::Key(key),
        Event::Expired { epoch },
        Event::MulticastSilent,
        Event::MulticastRestored,
        Event::Ended(Error::Left),
    ]
};
const _: fn(fn() -> String, std::io::Error) -> [ClientError; 4] = |text, cause| {
    [
        ClientError::Input(text()),
        ClientError::Connection(text()),
        ClientError::Write(cause),
        ClientError::Refused {
            code: text(),
            message: text(),
        },
    ]
};
const _: fn(Error) -> SealError = SealError::NoKey;
const _: [OpenError; 7] = {
    use OpenError::*;
    [
        Malformed,
        OtherGroup,
        Early,
        NoKey,
        Forged,
        Replayed,
        TooManySenders,
    ]
};
const _: [Outcome; 5] = {
    use Outcome::*;
    [Added, AlreadyMember, Evicted, NotAMember, GroupFull]
};
