//! Telling a header from a name, and finding the column that one stands over.

use rekey_wire::MemberName;

use crate::cells::is_number;
use crate::error::{ImportError, at};
use rekey_text::quote;

/// How many lines from the top a table's header is looked for.
pub const TOP_LINES: usize = 50;

/// Words that name a column, and hardly a member.
const CERTAIN: &str = "name member user username id device host hostname email mail serial \
    serialnumber serialno sn imei imsi iccid msisdn eid eui deveui uuid guid uid upn fqdn vin \
    identifier identity number address login userid deviceid meterid memberid clientid \
    samaccountname userprincipalname displayname computername dnshostname column unnamed \
    seriennummer zählernummer gerätenummer nummer benutzer benutzername gerät mitglied \
    nom numéro identifiant utilisateur nombre número usuario nome matricola naam serienummer";
/// Words that a header may have, and that members are also called.
const POSSIBLE: &str = "meter server client node computer machine asset account sensor gateway \
    unit terminal subscriber customer employee station site tag key code value item label \
    mac ip no nr num cn dn e s n full first last display common principal sam list de série serie";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Likeness {
    None,
    Possible,
    Certain,
}

/// How much `cell` looks like a header, by its words.
pub fn likeness(cell: &str) -> Likeness {
    if cell.len() > 60 || cell.contains('@') || cell.starts_with('#') && cell.ends_with('?') {
        return Likeness::None;
    }
    if ["?column?", "(No column name)", "Column1", "Unnamed: 0"].contains(&cell) {
        return Likeness::Certain;
    }
    let mut spaced = String::new();
    let mut previous = ' ';
    for c in cell.chars() {
        if previous.is_lowercase() && c.is_uppercase() {
            spaced.push(' ');
        }
        spaced.extend(c.to_lowercase());
        previous = c;
    }
    let among = |words: &str, word: &str| {
        let singular = word.strip_suffix('s').unwrap_or(word);
        words
            .split(' ')
            .any(|known| known == word || known == singular)
    };
    let words: Vec<_> = spaced
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect();
    let known = |word: &&str| among(CERTAIN, word) || among(POSSIBLE, word);
    // With a dot or a hyphen, two such words are as likely a host: `mail-server`.
    let like_a_host = words.len() > 1 && cell.contains(['.', '-']) && spaced == cell;
    let ends_certain = words.last().is_some_and(|word| among(CERTAIN, word));
    if words.is_empty() || spaced.contains(|c: char| c.is_ascii_digit()) {
        Likeness::None
    } else if !words.iter().all(known) {
        if ends_certain {
            Likeness::Possible
        } else {
            Likeness::None
        }
    } else if matches!(&*spaced, "s/n" | "e-mail" | "e-mails")
        || !like_a_host && words.iter().any(|word| among(CERTAIN, word))
    {
        Likeness::Certain
    } else {
        Likeness::Possible
    }
}

/// Whether a header is the wanted one, but for case and spacing.
pub fn same(cell: &str, wanted: &str) -> bool {
    let fold = |text: &str| {
        let words: Vec<_> = text
            .split_whitespace()
            .take(MemberName::MAX_BYTES)
            .collect();
        MemberName::normalised(&words.join(" ").to_lowercase()).ok()
    };
    !cell.is_empty() && fold(cell).is_some_and(|cell| Some(cell) == fold(wanted))
}

/// The column under `wanted`, which is among `cells`. An exact match counts before any other.
pub fn place(line: usize, cells: &[impl AsRef<str>], wanted: &str) -> Result<usize, ImportError> {
    let places = |matches: fn(&str, &str) -> bool| -> Vec<usize> {
        (0..cells.len())
            .filter(|&place| matches(cells[place].as_ref(), wanted))
            .collect()
    };
    match (&places(|a, b| a == b)[..], &places(same)[..]) {
        (&[place], _) | (_, &[place]) => Ok(place),
        _ => Err(at(
            line,
            format!("more than one column has the header {}", quote(wanted)),
        )),
    }
}

/// `cells` are those of the line that is most like a header.
pub fn missing(line: usize, cells: &[impl AsRef<str>], wanted: &str) -> ImportError {
    let mut cause = format!("no header {} in the first {TOP_LINES} lines", quote(wanted));
    if !cells.is_empty() {
        cause += &format!(" (this one has {})", listed(cells));
    }
    let has_header = cells
        .iter()
        .any(|cell| likeness(cell.as_ref()) != Likeness::None);
    if is_number(wanted) || !has_header {
        cause += "; for a table without a header, pass --column-number";
    }
    at(line, cause)
}

pub fn listed(cells: &[impl AsRef<str>]) -> String {
    let quoted: Vec<_> = cells
        .iter()
        .take(20)
        .map(|cell| quote(cell.as_ref()))
        .collect();
    quoted.join(", ")
}
