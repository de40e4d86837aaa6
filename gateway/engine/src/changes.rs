//! Lists of names in one flat buffer, since calls carry them by the hundred thousand.

use rekey_wire::{MemberName, NameError};

/// What happened to one name of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Added,
    AlreadyMember,
    Evicted,
    /// It was not a member. An open group keeps it out from now on all the same.
    NotAMember,
    /// The group has 2^30 members.
    GroupFull,
}

/// Valid member names, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Names {
    text: String,
    lengths: Vec<u8>,
}

impl Names {
    pub fn len(&self) -> usize {
        self.lengths.len()
    }

    pub fn is_empty(&self) -> bool {
        self.lengths.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> + Clone {
        let mut rest = self.text.as_str();
        self.lengths.iter().map(move |&length| {
            let name;
            (name, rest) = rest.split_at(length.into());
            name
        })
    }

    /// `name` must have passed [`MemberName::check`].
    #[inline]
    pub fn push(&mut self, name: &str) {
        self.text.push_str(name);
        self.lengths.push(name.len() as u8);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verb {
    Add,
    Evict,
}

/// The joins and evictions of one call. They take effect in order, and in one epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    names: Names,
    verbs: Vec<Verb>,
}

impl Changes {
    /// The most names in one call.
    pub const MAX: usize = 1 << 20;

    #[inline]
    pub fn add(&mut self, name: &str) -> Result<(), NameError> {
        self.push(Verb::Add, name)
    }

    #[inline]
    pub fn evict(&mut self, name: &str) -> Result<(), NameError> {
        self.push(Verb::Evict, name)
    }

    pub fn len(&self) -> usize {
        self.verbs.len()
    }

    pub fn is_empty(&self) -> bool {
        self.verbs.is_empty()
    }

    /// Each name, and whether it is added rather than evicted.
    pub fn iter(&self) -> impl Iterator<Item = (&str, bool)> + Clone {
        self.names
            .iter()
            .zip(self.verbs.iter().map(|&verb| verb == Verb::Add))
    }

    #[inline]
    fn push(&mut self, verb: Verb, name: &str) -> Result<(), NameError> {
        MemberName::check(name)?;
        self.names.push(name);
        self.verbs.push(verb);
        Ok(())
    }
}
