//! Joins a group, seals and opens a datagram, then exports an SRTP master key from each group key.
//!
//!     cargo run -p rekey-member --example follow -- alice.cred prices

use std::error::Error;
use std::fs::File;

use rekey_member::blocking::Member;
use rekey_member::{Credential, Options};
use zeroize::Zeroizing;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [path, group] = &arguments[..] else {
        return Err("usage: follow CREDENTIAL GROUP".into());
    };
    let credential = Credential::read(File::open(path)?)?;
    let member = Member::connect(&credential, group, &Options::default())?;

    // Send the datagram by any means: every member can open it, once.
    let datagram = member.seal(b"hello, group")?;
    let opened = member.open(&datagram)?;
    println!("{} says {}", opened.sender, opened.payload.escape_ascii());

    let mut events = member.events();
    loop {
        let key = events.next_key()?;
        let mut master_key_and_salt = Zeroizing::new([0; 30]);
        key.export("srtp", &mut *master_key_and_salt)?;
        println!("epoch {} has the key {}", key.epoch(), key.fingerprint());
    }
}
