//! The operator's calls, and what the answers to all calls mean.

use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rekey_keytree::Scheme;
use rekey_wire::enrol::{Action, Reply};
use rekey_wire::{GroupId, GroupName, MemberName, Standing};

use super::history::History;
use super::promises::Told;
use super::world::World;
use super::{Checked, Flaw, Rule};
use crate::call::Call;
use crate::pending::Answer;
use crate::request::Request;
use crate::{Applied, Changes, EngineError, GroupInfo, Identity};

/// A good answer, with what was asked. `call` numbers a call for [`super::promises`].
pub enum Heard {
    Created(GroupInfo),
    Deleted(GroupId),
    Shown(GroupInfo),
    Changed {
        call: u64,
        group: GroupId,
        changes: Changes,
        applied: Applied,
    },
    Revoked {
        name: MemberName,
        until_ms: u64,
    },
    Enrolled {
        call: u64,
        member: usize,
        who: Identity,
        action: Action,
        reply: Reply,
    },
    Standing {
        member: usize,
        request: Vec<u8>,
        standing: Option<Standing>,
    },
}

/// The first few names belong to the simulated members.
pub fn name(number: usize) -> String {
    format!("m{number}")
}

impl World {
    /// An error tells the caller nothing, so it is not heard.
    pub fn answer<T>(&self, heard: impl FnOnce(T) -> Heard + Send + 'static) -> Answer<T> {
        let answers = self.answers.0.clone();
        Answer::new(move |result: Result<T, EngineError>| {
            if let Ok(value) = result {
                let _ = answers.send(heard(value));
            }
        })
    }

    pub fn next_call(&mut self) -> u64 {
        self.calls += 1;
        self.calls
    }

    pub fn operate(&mut self) -> Checked {
        let group = self
            .promises
            .existing
            .iter()
            .copied()
            .choose(&mut self.random);
        let Some(group) =
            group.filter(|_| self.promises.existing.len() > 1 || self.random.random_bool(0.9))
        else {
            return if self.random.random_bool(0.3) {
                self.create()
            } else {
                Ok(())
            };
        };
        let group_name = self.histories[&group].name.clone();
        match self.random.random_range(0..200) {
            0 => {
                self.promises.existing.remove(&group);
                let answer = self.answer(move |()| Heard::Deleted(group));
                self.call(Call::Close {
                    name: group_name,
                    delete: true,
                    answer,
                })
            }
            1..7 => self.revoke(),
            7..14 => self.call(Call::Group(
                group_name,
                Request::Rotate(self.answer(Heard::Shown)),
            )),
            _ => self.change(group),
        }
    }

    pub fn hear_answers(&mut self) -> Checked {
        while let Ok(heard) = self.answers.1.try_recv() {
            match heard {
                Heard::Created(info) => self.on_created(info.id),
                Heard::Deleted(group) => {
                    self.tally.count("deletion");
                    self.promises.deleted.insert(group);
                }
                Heard::Shown(info) => {
                    let history = self.histories.get_mut(&info.id).expect("a known group");
                    history.show_key(info.epoch, info.fingerprint, &self.disk)?;
                    self.promises.check(history)?;
                }
                Heard::Changed {
                    call,
                    group,
                    changes,
                    applied,
                } => {
                    let history = self.histories.get_mut(&group).expect("a known group");
                    history.show(applied.epoch, &self.disk)?;
                    // The last word on a name is the one that counts.
                    for (name, adds) in changes.iter().collect::<Vec<_>>().into_iter().rev() {
                        self.promises.tell(
                            call,
                            group,
                            name,
                            if adds { Told::Member } else { Told::Evicted },
                        );
                    }
                    self.promises.check(history)?;
                }
                Heard::Revoked { name, until_ms } => self.on_revoked(&name, until_ms)?,
                Heard::Enrolled {
                    call,
                    member,
                    who,
                    action,
                    reply,
                } => self.on_enrolled(call, member, &who, action, reply)?,
                Heard::Standing {
                    member,
                    request,
                    standing,
                } => self.on_standing(member, &request, standing)?,
            }
        }
        Ok(())
    }

    fn create(&mut self) -> Checked {
        let scheme = *[Scheme::Lkh, Scheme::Oft, Scheme::LkhChain]
            .choose(&mut self.random)
            .expect("three");
        let (id, open) = (
            GroupId(self.random.random::<u64>() | 1),
            self.random.random(),
        );
        let name = GroupName::new(&format!("g{}", self.next_call())).expect("a valid name");
        self.tally.count(scheme.name());
        let (mut history, settings) = (
            History::new(id, name.clone(), scheme, open, self.geometry(1)),
            self.draw_options(),
        );
        history.options = settings.0;
        self.histories.insert(id, history);
        self.call(Call::Create {
            settings: Box::new(settings.1),
            name,
            id,
            scheme,
            open,
            answer: self.answer(Heard::Created),
        })
    }

    fn change(&mut self, group: GroupId) -> Checked {
        let (call, everyone) = (self.next_call(), self.population);
        let nearly_empty = self.histories[&group].names().count() < everyone / 8;
        let troubled = self.store_is_troubled();
        let random = &mut self.random;
        // Mostly a few changes, among few names so that calls collide; at times the tree is filled or emptied.
        let (names, add_share): (Vec<_>, _) = match random.random_range(0..100) {
            // A call that failed is often repeated or taken back.
            10.. if troubled => (vec![0], 0.5),
            0 => ((0..everyone).collect(), 0.0),
            1..4 => ((0..everyone).collect(), 0.9),
            4..30 if nearly_empty => ((0..everyone).collect(), 0.9),
            4..40 => (vec![random.random_range(0..10)], 0.7),
            _ => (
                (0..random.random_range(1..8))
                    .map(|_| random.random_range(4..everyone))
                    .collect(),
                0.5,
            ),
        };
        let (mut changes, mut passed_on) = (Changes::default(), Changes::default());
        for name in names.into_iter().map(name) {
            self.promises.ask(call, group, &name);
            let adds = self.random.random_bool(add_share);
            let verb = if adds { Changes::add } else { Changes::evict };
            verb(&mut changes, &name).expect("a valid name");
            if adds || !self.has(Flaw::DroppedEvictions) {
                verb(&mut passed_on, &name).expect("a valid name");
            }
        }
        let answer = self.answer(move |applied| Heard::Changed {
            call,
            group,
            changes,
            applied,
        });
        self.call(Call::Group(
            self.histories[&group].name.clone(),
            Request::Change(passed_on, answer),
        ))
    }

    fn revoke(&mut self) -> Checked {
        let name = MemberName::new(&name(self.random.random_range(0..10))).expect("a valid name");
        let until_ms = self.now.as_millis() as u64;
        self.promises.ask_revocation(name.as_str());
        let heard = Heard::Revoked {
            name: name.clone(),
            until_ms,
        };
        self.call(Call::Revoke {
            name,
            until_ms,
            answer: self.answer(|()| heard),
        })
    }

    fn on_revoked(&mut self, name: &MemberName, until_ms: u64) -> Checked {
        self.tally.count("revocation");
        self.promises.tell_revocation(name.as_str(), until_ms);
        for member in self
            .members
            .iter()
            .filter(|member| self.promises.existing.contains(&member.group))
        {
            let history = &self.histories[&member.group];
            if let Some(enrolled) = member
                .enrolled
                .as_ref()
                .filter(|enrolled| enrolled.who.name == *name && enrolled.who.issued_ms <= until_ms)
            {
                Rule::Promises.check(
                    !history.was_in(enrolled.membership, history.latest()),
                    || format!("{name} was revoked, and is still in {}", history.name),
                )?;
            }
        }
        Ok(())
    }
}
