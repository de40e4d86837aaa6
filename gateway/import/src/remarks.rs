//! The lines that database shells and other tools print around their results.

use std::sync::LazyLock;

use crate::error::{ImportError, at};
use crate::patterns::Patterns;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remark {
    /// How many rows came before.
    Count,
    /// A prompt, a timing or a footnote.
    Aside,
    /// The tool failed, or left rows out.
    Failure,
    /// Part of a layout that has a line for each field.
    Record,
}

static REMARKS: LazyLock<Patterns<Remark>> = LazyLock::new(|| {
    use Remark::{Aside, Count, Failure, Record};
    Patterns::new(&[
        // psql and sqlcmd, which translate the word.
        (r"\(\d+ [^\d()]+(\(s\)[^\d()]*)?\)", Count),
        // mysql, sqlplus and db2.
        (
            r"\d+ (rows?|records?|(row|record)\(s\))( (in set|selected|returned|fetched|affected)\b.*|\.?)",
            Count,
        ),
        (r"Empty set.*|no rows selected", Count),
        (
            r"(ERROR|FATAL|[Ee]rror|Parse error|Runtime error|psql)( \d+ .*| at line.*| near line.*)?:( .*)?",
            Failure,
        ),
        (
            r"(ORA|SP2)-\d+: .*|Msg \d+, Level .*|Traceback \(.*|.*: (command not found|No such file or directory|Permission denied)",
            Failure,
        ),
        (
            r"--More--.*|-- More +--|only showing top \d+ rows?|\[\d+ rows x \d+ columns\]|Name: .*dtype: \w+|dtype: \w+",
            Failure,
        ),
        (r"-\[ RECORD \d+ \].*|\*+ \d+\. row \*+", Record),
        (
            r"(SQL|sqlite|mysql|MariaDB \[.*\]|PS [A-Z/].*|[A-Z]:\\.*|\d+)>( .*)?|[\w-]+[=-][#>]( .*)?|(\S+@\S+)?\$ .*",
            Aside,
        ),
        (
            r"(Time|Elapsed|Run Time|Completion time|WARNING|Warning|NOTICE|mysql): .*",
            Aside,
        ),
        (
            r"Timing is o(n|ff)\.|Pager usage is off\.|(Output format|Tuples only|Expanded display) is .*|Changed database context to .*|Database changed|Query OK, .*",
            Aside,
        ),
        (
            r"(?i)select .* from .*|insert into .*|copy .* from stdin;?|#TYPE .*|```\w*",
            Aside,
        ),
        (
            r"(?i)(exported|generated|printed|created)(:| on| at| by| from)? .*\d.*|(exported|generated|printed) (by|from|today).*|page \d+( of \d+)?|end of (report|list|file)",
            Aside,
        ),
    ])
});

/// What a trimmed line is, if a tool printed it.
pub fn remark(line: &str) -> Option<Remark> {
    REMARKS.find(line)
}

impl Remark {
    /// What the line looks like, and what to do.
    pub fn advice(self) -> &'static str {
        match self {
            Self::Count => "a database shell's count of rows; pass --column, or remove it",
            Self::Aside => "something that a tool printed around the list; remove it",
            Self::Failure => "a tool's word that it failed or left rows out; export the list again",
            Self::Record => "part of a record with a line for each field; export a table or CSV",
        }
    }
}

/// Holds a [`Remark::Count`] against the rows that were read.
pub fn check_count(line: usize, text: &str, rows: usize) -> Result<(), ImportError> {
    let digits = text.trim_start_matches('(').split(' ').next();
    let stated: usize = digits.and_then(|digits| digits.parse().ok()).unwrap_or(0);
    if stated == rows {
        return Ok(());
    }
    let cause = format!(
        "this line counts {stated} rows, and {rows} names stand above it; \
         some are empty, missing or spread over lines (if you edited the list, remove this line)"
    );
    Err(at(line, cause))
}
