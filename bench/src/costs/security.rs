//! The thesis's security table, with each verdict found by the audit.

use rekey_keytree::Scheme;
use rekey_keytree::audit::Coalition;

use super::published::TABLE_3_3;
use crate::Failure;
use crate::audit::{Case, random};
use crate::table::{Table, beside};

const TRACES: usize = 200;
const COALITIONS: [Coalition; 3] = [Coalition::Leavers, Coalition::Joiners, Coalition::Outsiders];

pub fn table() -> Result<Table, Failure> {
    let cases: Vec<Case> = random::cases(1).take(TRACES).collect();
    let mut table = Table::new(
        "Table 3.3: security",
        [
            "Thesis",
            "Scheme",
            "Forward secrecy",
            "Backward secrecy",
            "Safe from collusion",
        ],
    );
    for (name, scheme, published) in TABLE_3_3 {
        let verdicts = verdicts(scheme, &cases)?.into_iter().zip(published);
        let cells =
            verdicts.map(|(found, claimed)| beside(word(found), word(claimed), found == claimed));
        table.row([name, scheme.name()], cells);
    }
    for scheme in Scheme::SERVED {
        let cells = verdicts(scheme, &cases)?.map(|found| beside(word(found), "-", true));
        table.row(["not listed", scheme.name()], cells);
    }
    table.note_the_marks();
    table.note(format!(
        "A measured yes means no leak in {TRACES} random traces: to all leavers together (forward),\n\
         to all later joiners together (backward), or to both together (collusion)."
    ));
    Ok(table)
}

/// Whether `scheme` withstands each of [`COALITIONS`] in every case.
fn verdicts(scheme: Scheme, cases: &[Case]) -> Result<[bool; 3], Failure> {
    let mut holds = [true; 3];
    for case in cases {
        let audit = case.audit(scheme)?;
        for (holds, coalition) in holds.iter_mut().zip(COALITIONS) {
            *holds &= audit.leaked_epochs(coalition).is_empty();
        }
    }
    Ok(holds)
}

fn word(holds: bool) -> &'static str {
    if holds { "yes" } else { "no" }
}
