use std::time::{Duration, UNIX_EPOCH};

use rekey_engine::Identity;
use rekey_store::{Embedded, MasterKey};
use rekey_wire::MemberName;

use super::*;
use crate::pki::{Purpose, Terms};

fn records() -> (Records, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let store = Embedded::create(folder.path(), &MasterKey::random()).unwrap();
    let records = Records::start(store.reader().into_shared(), &Handle::current());
    (records, folder)
}

fn terms(number: u32, purpose: Purpose) -> Terms {
    Terms {
        who: Identity {
            name: MemberName::new(&format!("m-{number}")).unwrap(),
            issued_ms: 1,
        },
        purpose,
        record: number,
        expires: UNIX_EPOCH + Duration::from_millis(number.into()),
    }
}

#[tokio::test]
async fn of_acceptances_in_one_write_the_first_wins_and_may_ask_again() {
    let (records, _folder) = records();
    let accept = |key| records.change([Change::Accept(terms(1, Purpose::Member(None)), [key; 32])]);
    assert_eq!(accept(1).await, Ok(Err(Denial::Unknown)));
    let invitation = Change::Issue(terms(1, Purpose::Invitation(Duration::MAX)));
    assert_eq!(records.change([invitation]).await, Ok(Ok(())));

    let raced = tokio::join!(biased; accept(1), accept(2));
    assert_eq!(raced, (Ok(Ok(())), Ok(Err(Denial::Used))));
    assert_eq!(accept(2).await, Ok(Err(Denial::Used)));
    assert_eq!(accept(1).await, Ok(Ok(())));
    let found = records.read(|reader| reader.of("m-1")).await.unwrap();
    assert_eq!(
        Vec::from_iter(found.iter().map(|record| record.role)),
        [Role::Member]
    );
}

#[tokio::test]
async fn pruning_removes_exactly_what_expired_before() {
    let (records, _folder) = records();
    let count = PRUNED_AT_ONCE as u32 + 500;
    let issued = (0..count).map(|number| match number % 2 {
        0 => Change::Issue(terms(number, Purpose::Member(None))),
        _ => Change::Issue(terms(number, Purpose::Invitation(Duration::MAX))),
    });
    assert_eq!(records.change(issued).await, Ok(Ok(())));
    records.prune(1000).await.unwrap();

    let left = records.read(|reader| {
        let mut left = Vec::new();
        reader.walk(Key::MIN, |key, _| {
            left.push(key.minor);
            true
        })?;
        Ok(left)
    });
    let mut left = left.await.unwrap();
    left.sort();
    assert!(left.into_iter().eq(1000..count));
}
