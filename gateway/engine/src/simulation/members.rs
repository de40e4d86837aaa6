//! Real member machines, their drivers, and the network between them and the gateway.

use std::net::SocketAddr;
use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;
use rekey_crypto::{Salt, Secret};
use rekey_keytree::{Records, Scheme};
use rekey_member::machine::{Event, Machine, Settings, Via};
use rekey_wire::enrol::{Action, Reply};
use rekey_wire::{
    EpochInfo, GroupId, Kind, MemberName, Packer, Prefix, Refusal, Remainder, Signer, Standing,
    Welcome, catch_up,
};

use super::history::Membership;
use super::operator::{Heard, name};
use super::promises::Told;
use super::world::World;
use super::{Checked, Flaw, Rule};
use crate::Identity;
use crate::call::Call;
use crate::request::Request;

const MEMBERS_PER_GROUP: usize = 5;
/// How long a driver waits for the answer to an enrolment.
const ENROLMENT_TIMEOUT: Duration = Duration::from_millis(300);

pub struct Member {
    pub group: GroupId,
    pub who: Identity,
    pub enrolled: Option<Enrolled>,
    /// When the enrolment that is under way is given up.
    enrolling_until: Option<Duration>,
    /// Some of what it has been sent, for the forger to work on.
    overheard: Vec<Vec<u8>>,
}

pub struct Enrolled {
    pub machine: Machine,
    pub membership: Membership,
    /// Those that the machine had before, whose last epochs it may still be taking.
    earlier: Vec<Membership>,
    pub who: Identity,
    addresses: [SocketAddr; 2],
}

/// A datagram on its way.
#[derive(Clone)]
pub enum Flight {
    ToMember(usize, Vec<u8>),
    ToGateway(usize, Vec<u8>),
}

impl World {
    pub fn on_created(&mut self, group: GroupId) {
        self.promises.existing.insert(group);
        self.members
            .extend((0..MEMBERS_PER_GROUP).map(|number| Member {
                group,
                who: Identity {
                    name: MemberName::new(&name(number)).expect("a valid name"),
                    issued_ms: 0,
                },
                enrolled: None,
                enrolling_until: None,
                overheard: Vec::new(),
            }));
    }

    pub fn multicast(&mut self, group: GroupId, to: SocketAddr, datagram: &[u8]) {
        if to != self.resources.addresses.head(group) {
            self.tally.count("packet on a lane");
        }
        for member in 0..self.members.len() {
            if self.members[member]
                .enrolled
                .as_ref()
                .is_some_and(|enrolled| enrolled.addresses.contains(&to))
            {
                self.launch(Flight::ToMember(member, datagram.to_vec()));
            }
        }
    }

    /// Delivers what is due, and runs the members' timers.
    pub fn step_members(&mut self) -> Checked {
        while let Some(flight) = self
            .flights
            .first_entry()
            .filter(|flight| flight.key().0 <= self.now)
        {
            match flight.remove() {
                Flight::ToMember(member, datagram) => self.deliver(member, datagram)?,
                Flight::ToGateway(member, request) => {
                    let catch_up::Request { group, slot, .. } =
                        catch_up::Request::parse(&request).expect("a member's request");
                    let answer = self.answer(move |standing| Heard::Standing {
                        member,
                        request,
                        standing,
                    });
                    self.call(Call::Standing(group, slot, answer))?;
                }
            }
        }
        let now = self.instant();
        for number in 0..self.members.len() {
            let member = &mut self.members[number];
            let gave_up = member
                .enrolling_until
                .take_if(|until| *until <= self.now)
                .is_some();
            let Some(Enrolled { machine, .. }) = &mut member.enrolled else {
                continue;
            };
            if gave_up {
                machine.enrolment_failed();
            }
            if machine.next_timeout().is_some_and(|due| due <= now) {
                machine.tick(now);
                self.drain(number)?;
            }
        }
        Ok(())
    }

    /// A member that is out asks to get in. One that is in leaves, if `may_leave`.
    pub fn prompt(&mut self, number: usize, may_leave: bool) -> Checked {
        let member = &self.members[number];
        match &member.enrolled {
            _ if member.enrolling_until.is_some() => Ok(()),
            Some(enrolled) if !enrolled.machine.is_evicted() && may_leave => {
                self.enrol(number, Action::Leave)
            }
            Some(enrolled) if !enrolled.machine.is_evicted() => Ok(()),
            _ => self.enrol(number, Action::Join),
        }
    }

    /// Hands a member something that the gateway did not sign. Nothing may come of it.
    pub fn forge(&mut self, number: usize) -> Checked {
        let Some(enrolled) = &self.members[number].enrolled else {
            return Ok(());
        };
        let held = enrolled.machine.held();
        let forgery = match self.members[number].overheard.choose(&mut self.random) {
            Some(real) if self.random.random() => {
                let mut altered = real.clone();
                altered[self.random.random_range(0..real.len())] ^=
                    1 << self.random.random_range(0..8);
                altered
            }
            _ => {
                // The head of a next epoch with no members, which would end this one's membership.
                let (group, epoch, geometry, salt) = (
                    held.group,
                    held.epoch.next(),
                    self.geometry(1),
                    Salt([1; 11]),
                );
                let info = EpochInfo {
                    group,
                    epoch,
                    scheme: Scheme::Lkh,
                    height: 0,
                    geometry,
                    members: 0,
                    salt,
                    fingerprint: None,
                };
                let stranger = Signer::from_seed(&Secret::from_bytes([9; 32]));
                let signer = if self.has(Flaw::StolenSigningKey) {
                    &self.resources.signer
                } else {
                    &stranger
                };
                let nothing = Remainder::<Records> {
                    links: &[],
                    loose: &[],
                    top: &Records::default(),
                };
                let mut head = Vec::new();
                Packer::new(self.resources.layout, self.resources.kernel).finish(
                    &info,
                    nothing,
                    signer,
                    &mut head,
                    Vec::new(),
                );
                head
            }
        };
        self.tally.count("forgery");
        self.deliver_in_vain(number, &forgery, "a forgery")
    }

    pub fn on_standing(
        &mut self,
        member: usize,
        request: &[u8],
        standing: Option<Standing>,
    ) -> Checked {
        let request = catch_up::Request::parse(request).expect("a member's request");
        let reply = match standing {
            Some(standing) => {
                let history = self
                    .histories
                    .get_mut(&request.group)
                    .expect("a known group");
                history.show_standing(&standing, &self.disk)?;
                request.answer(&standing, &self.resources.signer)
            }
            None => request.refuse(&self.resources.signer),
        };
        self.launch(Flight::ToMember(member, reply));
        Ok(())
    }

    pub fn on_enrolled(
        &mut self,
        call: u64,
        number: usize,
        who: &Identity,
        action: Action,
        reply: Reply,
    ) -> Checked {
        let member = &mut self.members[number];
        let (group, name) = (member.group, who.name.as_str());
        member.enrolling_until = None;
        match reply {
            Reply::Welcome(welcome) => return self.welcome(number, who, action, &welcome),
            Reply::Left => {
                self.tally.count("member left");
                self.promises.tell(call, group, name, Told::Left);
            }
            Reply::Refused(Refusal::Revoked) => member.who.issued_ms = self.now.as_millis() as u64,
            Reply::Refused(_) => {}
        }
        // One that has been evicted stays, and goes on trying its old keys.
        member
            .enrolled
            .take_if(|enrolled| !enrolled.machine.is_evicted());
        self.promises.check(&self.histories[&group])
    }

    fn welcome(
        &mut self,
        number: usize,
        who: &Identity,
        action: Action,
        welcome: &Welcome,
    ) -> Checked {
        let history = self
            .histories
            .get_mut(&welcome.group)
            .expect("a known group");
        let (membership, owner) = history.show_standing(&welcome.standing, &self.disk)?;
        Rule::Secrecy.check(owner == who.name.as_str(), || {
            format!("{} got the keys of {owner}", who.name)
        })?;
        Rule::Promises.check(!self.promises.is_revoked(who), || {
            format!("{} got keys after its revocation", who.name)
        })?;
        self.promises.check(history)?;
        if history.open && action == Action::Join {
            self.tally.count("joined by itself");
        }

        self.check_fresh(welcome, membership)?;

        let (now, mut earlier) = (self.instant(), Vec::new());
        let machine = match (self.members[number].enrolled.take(), action) {
            (Some(before), Action::Resume(_)) => {
                let mut machine = before.machine;
                earlier = [before.earlier, vec![before.membership]].concat();
                self.tally.count("resumed");
                machine.enrolled(welcome, now);
                machine
            }
            _ => {
                let settings = Settings {
                    catch_up_delay: Duration::from_millis(20),
                    try_after_eviction: true,
                    ..Settings::default()
                };
                Machine::new(welcome, settings, self.random.random(), now)
            }
        };
        let addresses = [welcome.head_address, welcome.lane_address];
        self.members[number].enrolled = Some(Enrolled {
            machine,
            membership,
            earlier,
            who: who.clone(),
            addresses,
        });
        self.drain(number)
    }

    fn enrol(&mut self, number: usize, action: Action) -> Checked {
        let call = self.next_call();
        let member = &mut self.members[number];
        member.enrolling_until = Some(self.now + ENROLMENT_TIMEOUT);
        let (group, who) = (member.group, member.who.clone());
        let (history, name) = (&self.histories[&group], who.name.as_str());
        let may_change = action == Action::Leave || history.open;
        if may_change && self.promises.told(group, name) != Some(Told::Evicted) {
            self.promises.ask(call, group, name);
        }
        let asker = who.clone();
        let answer = self.answer(move |reply| Heard::Enrolled {
            call,
            member: number,
            who,
            action,
            reply,
        });
        self.call(Call::Group(
            history.name.clone(),
            Request::Enrol(self.applicant(asker), action, answer),
        ))
    }

    fn launch(&mut self, flight: Flight) {
        let copies = if self.random.random_bool(self.loss) {
            0
        } else {
            1 + usize::from(self.random.random_ratio(1, 20))
        };
        for _ in 0..copies {
            let most_ms = if self.loss > 0.0 && self.random.random_ratio(1, 20) {
                300
            } else {
                3
            };
            let due = self.now + Duration::from_millis(self.random.random_range(0..most_ms));
            let order = self.next_call();
            self.flights.insert((due, order), flight.clone());
        }
    }

    fn deliver(&mut self, number: usize, datagram: Vec<u8>) -> Checked {
        let (now, member) = (self.instant(), &mut self.members[number]);
        let Some(Enrolled { machine, .. }) = &mut member.enrolled else {
            return Ok(());
        };
        let Prefix { kind, epoch, .. } = Prefix::parse(&datagram).expect("a datagram of ours");
        if matches!(kind, Kind::Head | Kind::Data | Kind::Parity) && epoch <= machine.held().epoch {
            self.tally.count("replay");
            return self.deliver_in_vain(number, &datagram, "an epoch that it had passed");
        }
        machine.receive(&datagram, now);
        if member.overheard.len() == 8 {
            member.overheard.remove(0);
        }
        member.overheard.push(datagram);
        self.drain(number)
    }

    fn deliver_in_vain(&mut self, number: usize, datagram: &[u8], what: &str) -> Checked {
        let now = self.instant();
        let Some(Enrolled { machine, .. }) = &mut self.members[number].enrolled else {
            return Ok(());
        };
        let state = |machine: &Machine| {
            (
                machine.held(),
                machine.is_evicted(),
                machine.key().is_some(),
            )
        };
        let before = state(machine);
        machine.receive(datagram, now);
        let unmoved = state(machine) == before && machine.poll_event().is_none();
        Rule::Authenticity.check(unmoved, || format!("a member acted on {what}"))
    }

    /// Checks each of a machine's events against what really happened, and does what it asks.
    fn drain(&mut self, number: usize) -> Checked {
        let (history, recovers) = (self.members[number].group, !self.has(Flaw::NoRecovery));
        while let Some(Enrolled {
            machine,
            membership,
            earlier,
            who,
            ..
        }) = &mut self.members[number].enrolled
        {
            let (history, membership, name) = (&self.histories[&history], *membership, &who.name);
            match machine.poll_event() {
                Some(Event::Key {
                    epoch, key, via, ..
                }) => {
                    let real = history.fingerprint(epoch) == Some(key.fingerprint());
                    Rule::Authenticity.check(real, || {
                        format!("{name} took a false key for epoch {epoch}")
                    })?;
                    let was_in = |&membership| history.was_in(membership, epoch);
                    Rule::Secrecy
                        .check(was_in(&membership) || earlier.iter().any(was_in), || {
                            format!("{name} got the key of epoch {epoch} from outside")
                        })?;
                    self.tally.count(match via {
                        Via::Multicast => "key by multicast",
                        Via::CatchUp => "key by catch-up",
                        Via::Enrolment => "key by enrolment",
                    });
                }
                Some(Event::Evicted { epoch }) => {
                    self.tally.count("member evicted");
                    Rule::Authenticity.check(!history.was_in(membership, epoch), || {
                        format!("{name} gave up on epoch {epoch} as a member")
                    })?;
                }
                Some(Event::Reenrol(held)) if recovers => {
                    self.enrol(number, Action::Resume(held))?
                }
                Some(_) => {}
                None => {
                    if let Some(transmit) = machine.poll_transmit().filter(|_| recovers) {
                        self.launch(Flight::ToGateway(number, transmit.datagram));
                    }
                    break;
                }
            }
        }
        Ok(())
    }
}
