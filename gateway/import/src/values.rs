//! Values that a spreadsheet, a database or a script has put in place of a name.

use std::sync::LazyLock;

use encoding_rs::WINDOWS_1252;

use crate::patterns::Patterns;

const MISSING: &str = "a stand-in for a missing value";
const ERROR: &str = "a spreadsheet's error";
const ROUNDED: &str = "a number that a spreadsheet has rounded; format the column as text";
const NUMBER: &str = "a serial that was formatted as a number; export the column as text";
const DATE: &str = "a name that a spreadsheet has turned into a date; format the column as text";
const PRINTED: &str = "a script's way to print a value; print the bare names";
const MARKUP: &str = "markup; save the bare names, or CSV";
const CUT: &str = "a name that was cut short to fit a column; export it as CSV";
const DAMAGED: &str = "a name damaged by a wrong encoding; export the file again as UTF-8";

static NEVER_NAMES: LazyLock<Patterns<&str>> = LazyLock::new(|| {
    Patterns::new(&[
        (
            r"NULL|null|NaN|nan|NaT|None|nil|undefined|N/A|n/a|NA|TBD|\\N|\$null",
            MISSING,
        ),
        (
            r"(?i)[(<\[](null|nil|none|na|n/a|blank|empty|unknown|not set|no value)[)>\]]",
            MISSING,
        ),
        (
            r"TRUE|FALSE|True|False|true|false",
            "a formula's truth value",
        ),
        // Excel translates them.
        (
            r"#(N/A|NV|N/D|N/B|I/T|SAKNAS!|GETTING_DATA|Error|ERROR)|#([A-Z/]|[\x80-\xff]){3,}0?[!?]|Err:\d{3}",
            ERROR,
        ),
        (r"###+", CUT),
        (r".*[^.](\.\.\.|…)", CUT),
        (
            r"[\d.,]+[Ee]\+\d+|\d[.,]\d+(E-?|e-)\d+|\d\.\d+e\d\d",
            ROUNDED,
        ),
        (
            r"=(\$?[A-Z]{1,3}\$?\d+.*|.*[(&!].*)",
            "a formula, not its result",
        ),
        (
            r"'\d+",
            "a number with a spreadsheet's mark for text before it",
        ),
        (
            r"(?i)(sub|grand )total|(total|count|sum) ?[:=] ?\d.*",
            "a total; remove it",
        ),
        (
            r#"\[object \w+\]|System\.[\w.`]+\[.*\]|System\.Data\.DataRow|@\{.*\}|[bu]'.*'|[(\[]['"].*['"],?[)\]]|ObjectId\(.*\)|\[\d+\] +".*"#,
            PRINTED,
        ),
        (
            r"'.*'|`[^`]+`|“.*”|‘.*’|„.*“",
            "a name in unusual quotes; use \"straight\" ones or none",
        ),
        (
            r"<.*>|\*\*.+\*\*|~~.+~~|\[.+\]\(.+\)|\{\\rtf.*|%PDF-.*",
            MARKUP,
        ),
        (
            r"(-|\*|\+|•|–|\d{1,4}[.)]) .*",
            "an item of a list; remove its bullet or number",
        ),
        (
            r"([[:punct:] ]|–|—|\xe2[\x94\x95].)+",
            "a rule or a stand-in, with no letter or digit",
        ),
        (r".*\xef\xbf\xbd.*", DAMAGED),
    ])
});

static CONVERSIONS: LazyLock<Patterns<&str>> = LazyLock::new(|| {
    let (day, month) = (r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])");
    let named = "(Jan|Feb|Mar|Mär|Mrz|Apr|May|Mai|Jun|Jul|Aug|Sept?|Oct|Okt|Nov|Dec|Dez)";
    let (year, time) = (r"(19|20)\d\d", r"([ T]\d\d?:\d\d.*)?");
    let dates = [
        format!(r"{day}(-|\. ?){named}([- ](\d\d|{year}))?{time}|{named}-\d\d"),
        format!(r"{day}/{day}/(\d\d|{year}){time}|{day}[.-]{month}[.-]{year}{time}"),
        format!(r"{year}[-/]{month}[-/]{day}{time}"),
    ];
    Patterns::new(&[
        (&dates.join("|"), DATE),
        (
            r"\d+[.,]00?|\d{1,3}((,|'|\xc2\xa0|\xe2\x80\xaf)\d{3})+(\.00)?",
            NUMBER,
        ),
        // A spreadsheet keeps 15 digits.
        (r"[1-9]\d{14}0{3,}", ROUNDED),
    ])
});

/// What `text` is, if it is plainly no name.
pub fn stand_in(text: &str) -> Option<&'static str> {
    NEVER_NAMES
        .find(text)
        .or_else(|| is_twice_encoded(text).then_some(DAMAGED))
}

/// What `text` is, unless the list's other names show that such names are usual.
pub fn conversion(text: &str) -> Option<&'static str> {
    CONVERSIONS.find(text)
}

/// UTF-8 that was read as Windows-1252 and saved again: `ZoÃ«` for `Zoë`.
fn is_twice_encoded(text: &str) -> bool {
    if !text.contains([
        'Â', 'Ã', 'Ä', 'Å', 'Î', 'Ð', 'Ñ', 'â', 'ã', 'ä', 'å', 'æ', 'ç', 'è', 'é', 'ï',
    ]) {
        return false;
    }
    let (bytes, _, unmappable) = WINDOWS_1252.encode(text);
    !unmappable && str::from_utf8(&bytes).is_ok()
}
