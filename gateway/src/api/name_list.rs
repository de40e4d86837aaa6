//! JSON lists of names, read and written without an allocation for each name.

use std::fmt;

use rekey_admin::MAX_NAMES;
use rekey_engine::Names;
use rekey_text::quote;
use rekey_wire::MemberName;
use serde::de::{self, DeserializeSeed, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Reading stops at the first bad name, or as soon as there are too many.
#[derive(Default)]
pub struct NameList(pub Names);

impl Serialize for NameList {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter())
    }
}

impl<'de> Deserialize<'de> for NameList {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self::default())
    }
}

impl<'de> Visitor<'de> for NameList {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of names")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element_seed(Append(&mut self.0))?.is_some() {}
        Ok(self)
    }
}

struct Append<'a>(&'a mut Names);

impl<'de> DeserializeSeed<'de> for Append<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for Append<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a name")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<(), E> {
        if self.0.len() == MAX_NAMES {
            return Err(E::custom(format_args!(
                "one call takes at most {MAX_NAMES} names"
            )));
        }
        if let Err(cause) = MemberName::check(name) {
            return Err(E::custom(format_args!(
                "name {}, {}: {cause}",
                self.0.len() + 1,
                quote(name)
            )));
        }
        self.0.push(name);
        Ok(())
    }
}
