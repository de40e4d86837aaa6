//! `rekeyctl member show`, as text.

use std::io::{self, Write};

use rekey_admin::{
    CredentialKind, CredentialRecord, CredentialState, Member, MemberState, Membership,
};

use crate::cli::output::fields;

/// Beyond this many groups that the name has nothing to do with, they are only counted.
const MOST_OTHER_GROUPS: usize = 20;

pub fn print(member: &Member, out: &mut dyn Write) -> io::Result<()> {
    fields(out, [("name", member.name.clone())])?;
    if let Some(time) = &member.revoked {
        let text = format!("{time}, which evicted it from every group");
        fields(out, [("revoked", text)])?;
    }
    if let Some(records) = &member.credentials {
        let lines: Vec<_> = records.iter().filter_map(credential).collect();
        let none = lines.is_empty().then(|| "none on record".to_owned());
        for line in lines.into_iter().chain(none) {
            fields(out, [("credential", line)])?;
        }
    }
    let (own, others): (Vec<_>, Vec<_>) = (member.groups.iter())
        .partition(|one| matches!(one.state, MemberState::Member | MemberState::Evicted));
    let is_long = others.len() > MOST_OTHER_GROUPS;
    for one in own.iter().chain(others.iter().filter(|_| !is_long)) {
        fields(
            out,
            [("group", format!("{}: {}", one.group, standing(one)))],
        )?;
    }
    if is_long {
        let text = format!("out of {} others; --json says why", others.len());
        fields(out, [("groups", text)])?;
    }
    Ok(())
}

fn credential(record: &CredentialRecord) -> Option<String> {
    let (kind, expires) = (record.kind.name(), record.expires.as_deref().unwrap_or("-"));
    let state = match record.state {
        CredentialState::Valid => format!("valid until {expires}"),
        CredentialState::Expired => format!("expired at {expires}"),
        other => other.name().to_owned(),
    };
    let renewable = if record.renewable { ", renewable" } else { "" };
    (record.kind != CredentialKind::Unrecorded).then(|| format!("{kind}, {state}{renewable}"))
}

fn standing(one: &Membership) -> String {
    match (one.state, &one.enrolled, &one.credential_expires) {
        (MemberState::Member, None, _) => "member, has not enrolled".to_owned(),
        (MemberState::Member, Some(time), None) => format!("member, enrolled at {time}"),
        (MemberState::Member, Some(time), Some(expires)) => {
            format!("member, enrolled at {time} with a credential good until {expires}")
        }
        (MemberState::Evicted, ..) => "out: evicted, until it is added again".to_owned(),
        (MemberState::NotJoined, ..) => {
            "out: the group is open, and it has not joined or has left".to_owned()
        }
        _ => "out: the group is closed, and it is not on the list".to_owned(),
    }
}
