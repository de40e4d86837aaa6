//! The cost tables: what was counted, and the thesis's tables with the counts beside them.

use rekey_keytree::Scheme;

use super::count::{Cost, Costs, HEIGHTS};
use super::published::{self, Formula, LISTED_HEIGHTS, Row};
use crate::table::{Table, beside};

/// One thing that a table counts.
pub type Measure = (&'static str, fn(Cost) -> usize);

pub const JOIN: Measure = ("join", |cost| cost.join.wraps());
pub const LEAVE: Measure = ("leave", |cost| cost.leave.wraps());
const JOIN_MULTICAST: Measure = ("join, multicast", |cost| cost.join.multicast_wraps);
const JOIN_UNICAST: Measure = ("join, unicast", |cost| cost.join.unicast_wraps);

/// Where the thesis gives a formula: its worked example, and the ends of its range.
const FORMULA_HEIGHTS: [u8; 3] = [3, 10, 18];

pub fn wraps(costs: &Costs) -> Table {
    let title = "Encryptions for one change in an otherwise full tree of height h";
    let mut table = Table::new(title, headings(&["Scheme", "Change"], &HEIGHTS));
    for scheme in Scheme::ALL {
        for (change, measure) in [JOIN, LEAVE] {
            let counts = HEIGHTS.map(|height| measure(costs.get(scheme, height)));
            table.row([scheme.name(), change], counts);
        }
    }
    table
}

pub fn traffic(costs: &Costs) -> Table {
    let height = HEIGHTS[HEIGHTS.len() - 1];
    let mut table = Table::new(
        format!("Messages and bytes for one change at h = {height}"),
        [
            "Scheme",
            "Join: multicast",
            "unicast",
            "bytes",
            "Leave: multicast",
            "unicast",
            "bytes",
        ],
    );
    for scheme in Scheme::ALL {
        let Cost { join, leave } = costs.get(scheme, height);
        let cells = [join, leave].map(|t| [t.multicast_messages, t.unicast_messages, t.bytes]);
        table.row([scheme], cells.as_flattened());
    }
    table.note("A message is all the wraps under one key. Bytes are those of the wraps, with no packet headers.");
    table
}

/// Tables 3.4, 3.5 and 4.1 to 4.4.
pub fn beside_the_thesis(costs: &Costs) -> [Table; 6] {
    let (by_route, totals) = ([JOIN_MULTICAST, JOIN_UNICAST, LEAVE], [JOIN, LEAVE]);
    [
        formulas(
            costs,
            "Table 3.4: keys sent",
            &published::TABLE_3_4,
            by_route,
        ),
        formulas(
            costs,
            "Table 3.5: encryptions",
            &published::TABLE_3_5,
            totals,
        ),
        formulas(
            costs,
            "Table 4.1: keys sent",
            &published::TABLE_4_1,
            by_route,
        ),
        formulas(
            costs,
            "Table 4.2: encryptions",
            &published::TABLE_4_2,
            totals,
        ),
        by_height(costs),
        ratios(costs),
    ]
    .map(|mut table| {
        table.note_the_marks();
        table
    })
}

fn formulas<const CELLS: usize>(
    costs: &Costs,
    title: &str,
    rows: &[Row<CELLS>],
    measures: [Measure; CELLS],
) -> Table {
    let labels = ["Thesis", "Scheme", "Change", "Published"];
    let mut table = Table::new(title, headings(&labels, &FORMULA_HEIGHTS));
    for &(name, scheme, formulas) in rows {
        for (formula, measure) in formulas.into_iter().zip(measures) {
            let cells = FORMULA_HEIGHTS.map(|height| cell(costs, scheme, height, measure, formula));
            table.row([name, scheme.name(), measure.0, formula.0], cells);
        }
    }
    table
}

fn by_height(costs: &Costs) -> Table {
    let labels = headings(&["Scheme", "Change"], &LISTED_HEIGHTS);
    let mut table = Table::new("Table 4.3: encryptions by height", labels);
    for (_, scheme, formulas) in published::TABLE_4_2 {
        for (formula, measure) in formulas.into_iter().zip([JOIN, LEAVE]) {
            let cells = LISTED_HEIGHTS.map(|height| cell(costs, scheme, height, measure, formula));
            table.row([scheme.name(), measure.0], cells);
        }
    }
    table
}

fn ratios(costs: &Costs) -> Table {
    let title = "Table 4.4: encryptions of lkh over those of lkh-classic";
    let mut table = Table::new(title, ["h", JOIN.0, LEAVE.0]);
    for (place, height) in LISTED_HEIGHTS.into_iter().enumerate() {
        let columns = [JOIN, LEAVE].into_iter().zip(published::TABLE_4_4);
        let cells = columns.map(|((_, measure), published)| {
            let count = |scheme| measure(costs.get(scheme, height)) as f64;
            let (ratio, published) = (
                count(Scheme::Lkh) / count(Scheme::LkhClassic),
                published[place],
            );
            // The thesis's coarsest rounding is to two places.
            beside(
                format!("{ratio:.3}"),
                published,
                (ratio - published).abs() < 0.005,
            )
        });
        table.row([height], cells);
    }
    table
}

fn cell(costs: &Costs, scheme: Scheme, height: u8, measure: Measure, formula: Formula) -> String {
    let measured = measure.1(costs.get(scheme, height));
    let published = formula.1(height.into());
    beside(measured, published, measured == published)
}

fn headings(labels: &[&str], heights: &[u8]) -> Vec<String> {
    let heights = heights.iter().map(|height| format!("h = {height}"));
    labels
        .iter()
        .map(|&label| label.to_owned())
        .chain(heights)
        .collect()
}
