//! A member's handle: connecting, sealing and opening, and waiting for keys.

use std::ffi::{OsStr, c_char, c_int};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;
use std::{mem, panic, ptr, thread};

use rekey_member::{CredentialFile, Error, Event, OpenError, Options, PollableEvents, blocking};

use crate::key::Key;
use crate::pointers::{buffers, null, output, string, text, write_text};
use crate::process::{Process, without_signals};
use crate::result::{Code, Failure, guard};

/// A member of one group.
pub struct Member {
    member: blocking::Member,
    /// Made at the first use, or keys would pile up in a program that only seals and opens.
    events: OnceLock<PollableEvents>,
    process: Process,
}

/// What a datagram said, once it has proved authentic and new.
#[repr(C)]
pub struct Opened {
    pub payload_bytes: usize,
    pub epoch: u64,
    /// Rises by one with each datagram that the sender seals, so a gap shows a loss.
    pub sequence: u64,
    /// Who claims to have sent it: a random ID for each enrolment.
    pub sender: [u8; 16],
    /// Whether this member sealed it. Multicast comes back to the host that sent it.
    pub is_own: bool,
}

/// Enrols in a group and starts to follow its key. It returns once the rest of the group uses a key
/// that this member holds, which may take the gateway's activation delay.
///
/// `credential_path` is the file from `rekeyctl credential issue`. `interface_name` may be NULL, for
/// the one that leads to the gateway. Gateways that are down or busy are tried for `timeout_ms`, or
/// for 15 seconds if that is 0. Once enrolled, a member never gives up.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rekey_member_connect(
    credential_path: *const c_char,
    group: *const c_char,
    interface_name: *const c_char,
    timeout_ms: u32,
    member: *mut *mut Member,
) -> Code {
    guard(|| {
        // SAFETY: the header's rules.
        let (place, path, group, interface) = unsafe {
            (
                output(member, "member")?.write(ptr::null_mut()),
                string(credential_path, "credential_path")?,
                text(group, "group")?,
                (!interface_name.is_null()).then(|| text(interface_name, "interface_name")),
            )
        };
        let mut options = Options::default();
        options.interface = interface.transpose()?.map(str::to_owned);
        if timeout_ms > 0 {
            options.timeout = Duration::from_millis(timeout_ms.into());
        }
        let file = read_credential(OsStr::from_bytes(path.to_bytes()).as_ref())?;
        let process = Process::current();
        let member = aside(|| blocking::Member::connect(file.credential(), group, &options))?;
        member.follow_file(file);
        *place = Box::into_raw(Box::new(Member {
            member,
            events: OnceLock::new(),
            process,
        }));
        Ok(())
    })
}

/// Encrypts a payload for the group. Send the datagram by any means.
///
/// It is REKEY_OVERHEAD_BYTES longer than the payload. The two buffers must not overlap.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rekey_member_seal(
    member: Option<&Member>,
    payload: *const u8,
    payload_bytes: usize,
    datagram: *mut u8,
    datagram_capacity: usize,
    datagram_bytes: *mut usize,
) -> Code {
    guard(|| {
        // SAFETY: the header's rules.
        let (bytes, (payload, datagram)) = unsafe {
            (
                output(datagram_bytes, "datagram_bytes")?.write(0),
                buffers(
                    (payload, payload_bytes, "payload"),
                    (datagram, datagram_capacity, "datagram"),
                )?,
            )
        };
        *bytes = ours(member)?.member.seal_into(payload, datagram)?;
        Ok(())
    })
}

/// Decrypts a sealed datagram, once. Anyone on the network can make it fail, so drop the datagram
/// and go on, unless the result is REKEY_EVICTED or REKEY_LEFT.
///
/// The payload is REKEY_OVERHEAD_BYTES shorter. The two buffers must not overlap. After a failure
/// `payload` holds nothing of use.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rekey_member_open(
    member: Option<&Member>,
    datagram: *const u8,
    datagram_bytes: usize,
    payload: *mut u8,
    payload_capacity: usize,
    opened: *mut Opened,
) -> Code {
    guard(|| {
        let member = &ours(member)?.member;
        // SAFETY: the header's rules.
        let (place, (datagram, payload)) = unsafe {
            (
                output(opened, "opened")?,
                buffers(
                    (datagram, datagram_bytes, "datagram"),
                    (payload, payload_capacity, "payload"),
                )?,
            )
        };
        let outcome = member.open_into(datagram, payload);
        if let Err(OpenError::NoKey) = outcome {
            member.key()?;
        }
        let opened = outcome?;
        place.write(Opened {
            payload_bytes: opened.payload.len(),
            epoch: opened.epoch,
            sequence: opened.sequence,
            sender: opened.sender.0,
            is_own: opened.is_own,
        });
        Ok(())
    })
}

/// A descriptor for poll(), select() or epoll. When it is readable, call rekey_member_next_key()
/// until that gives REKEY_AGAIN. Do not read, write or close it. It is -1 after a failure.
#[unsafe(no_mangle)]
pub extern "C" fn rekey_member_fd(member: Option<&Member>) -> c_int {
    let mut descriptor = -1;
    guard(|| {
        descriptor = ours(member)?.events()?.as_fd().as_raw_fd();
        Ok(())
    });
    descriptor
}

/// Takes the next key without waiting: the one that was newest at the first call of this or of
/// rekey_member_fd(), then each later one. From that call on, keep taking them: up to 4,096 wait in
/// memory, even past an eviction, and beyond that the oldest are lost. A key whose life is extended
/// comes again.
///
/// REKEY_AGAIN means that none is waiting. REKEY_KEY_EXPIRED comes once when the latest key expires:
/// drop your keys, and go on polling. Any other failure is final, and the descriptor stays readable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rekey_member_next_key(
    member: Option<&Member>,
    key: *mut *mut Key,
) -> Code {
    guard(|| {
        // SAFETY: the header's rules.
        let place = unsafe { output(key, "key") }?.write(ptr::null_mut());
        let events = ours(member)?.events()?;
        loop {
            match events.try_next() {
                Some(Event::Key(key)) => break *place = Box::into_raw(Box::new(Key(key))),
                Some(Event::Expired { .. }) => return Err(Error::KeyExpired.into()),
                Some(Event::Ended(error)) => return Err(error.into()),
                Some(_) => {}
                None => return Err(Failure::new(Code::RekeyAgain, "no new key is waiting")),
            }
        }
        Ok(())
    })
}

/// The newest key, which may not be active yet. It takes none from rekey_member_next_key().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rekey_member_key(member: Option<&Member>, key: *mut *mut Key) -> Code {
    guard(|| {
        // SAFETY: the header's rules.
        let place = unsafe { output(key, "key") }?.write(ptr::null_mut());
        *place = Box::into_raw(Box::new(Key(ours(member)?.member.key()?)));
        Ok(())
    })
}

/// With exported keys: how long to go on accepting a key after the next has come.
#[unsafe(no_mangle)]
pub extern "C" fn rekey_member_grace_ms(member: Option<&Member>) -> u64 {
    let mut grace = Duration::ZERO;
    guard(|| {
        grace = ours(member)?.member.timing().grace;
        Ok(())
    });
    grace.as_millis() as u64
}

/// False while a renewed credential is not in its file, whose folder must be writable. If it stays
/// so, raise an alarm: a restart after the file's credential has expired will fail.
#[unsafe(no_mangle)]
pub extern "C" fn rekey_member_credential_saved(member: Option<&Member>) -> bool {
    let mut is_saved = false;
    guard(|| {
        is_saved = ours(member)?.member.is_credential_saved();
        Ok(())
    });
    is_saved
}

/// Writes the multicast address, as inet_pton() reads it, and the port that the gateway sets aside
/// for the group's sealed datagrams. They may change with a new key.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rekey_member_data_address(
    member: Option<&Member>,
    text: *mut c_char,
    text_capacity: usize,
    port: *mut u16,
) -> Code {
    guard(|| {
        let address = ours(member)?.member.data_address();
        // SAFETY: the header's rules.
        unsafe {
            output(port, "port")?.write(address.port());
            write_text(&address.ip().to_string(), text, text_capacity)
        }
    })
}

/// Writes the name of the interface on which the member listens for multicast.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rekey_member_interface(
    member: Option<&Member>,
    text: *mut c_char,
    text_capacity: usize,
) -> Code {
    // SAFETY: the header's rules.
    guard(|| unsafe { write_text(&ours(member)?.member.interface(), text, text_capacity) })
}

/// Takes the name out of the group, and drops the keys. After a failure the member goes on.
#[unsafe(no_mangle)]
pub extern "C" fn rekey_member_leave(member: Option<&Member>) -> Code {
    guard(|| {
        let member = &ours(member)?.member;
        aside(|| member.leave())
    })
}

/// Stops following the key, zeroes the keys and closes the descriptor. The name stays in the group.
/// The member may be NULL.
#[unsafe(no_mangle)]
pub extern "C" fn rekey_member_free(member: Option<Box<Member>>) {
    guard(|| {
        match member {
            // Its locks may be held by threads that the child lacks, and its sockets are the parent's.
            Some(member) if !member.process.is_current() => mem::forget(member),
            member => drop(member),
        }
        Ok(())
    });
}

impl Member {
    fn events(&self) -> Result<&PollableEvents, Failure> {
        if let Some(events) = self.events.get() {
            return Ok(events);
        }
        let events = PollableEvents::new(rekey_member::Member::events(&self.member));
        let events = events.map_err(|cause| Failure::new(Code::RekeyFailed, cause))?;
        Ok(self.events.get_or_init(|| events))
    }
}

fn ours(member: Option<&Member>) -> Result<&Member, Failure> {
    match member.ok_or_else(|| null("member"))? {
        member if member.process.is_current() => Ok(member),
        _ => Err(Failure::new(
            Code::RekeyForked,
            "the member was connected before a fork; connect anew in this process",
        )),
    }
}

fn read_credential(path: &Path) -> Result<CredentialFile, Failure> {
    CredentialFile::open(path).map_err(|cause| {
        let text = format!("credential {path:?}: {cause}");
        Failure::new(Code::RekeyBadCredential, text)
    })
}

/// Runs a call that waits on a thread with all signals blocked, which the member's own threads
/// inherit. The caller's thread goes on taking its signals, and TLS gets a stack of known size.
fn aside<T: Send>(call: impl FnOnce() -> Result<T, Error> + Send) -> Result<T, Failure> {
    thread::scope(|scope| {
        let thread = without_signals(|| thread::Builder::new().spawn_scoped(scope, call));
        let thread = thread.map_err(|cause| {
            Failure::new(Code::RekeyFailed, format!("cannot start a thread: {cause}"))
        })?;
        let outcome = thread.join();
        Ok(outcome.unwrap_or_else(|cause| panic::resume_unwind(cause))?)
    })
}
