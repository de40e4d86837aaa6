//! A leak in words: who colludes, and the fewest deductions that take them to the key.

use std::collections::HashMap;

use super::symbols::{Rule, Symbol, Symbols, Term};
use super::{Audit, Coalition, Membership};
use crate::executor::{Made, read_label};
use crate::{OneWay, TwoWay};

/// How outsiders reach the key of one epoch. Slots are counted from 1, as in a trace.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leak {
    /// Such as "the leaver of slot 3 (step 1)".
    pub colluders: Vec<String>,
    /// Numbered lines, each using only earlier ones. The last yields the epoch's root secret.
    pub deductions: Vec<String>,
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Public,
    Held(&'a Membership),
    Rule(&'a Rule),
}

pub(super) fn leak(audit: &Audit, epoch: usize) -> Option<Leak> {
    let root = (*audit.roots.get(epoch)?)?;
    let sources = cheapest_sources(audit, epoch);
    let (mut colluders, mut deductions) = (Vec::new(), Vec::new());
    let mut lines = HashMap::<Symbol, usize>::new();
    let mut wanted = vec![root];
    while let Some(&symbol) = wanted.last() {
        let (_, source) = sources[symbol.index()]?;
        if let Source::Rule(rule) = source
            && let Some(input) = rule.inputs.iter().find(|input| !lines.contains_key(input))
        {
            wanted.push(*input);
            continue;
        }
        let value = describe(&audit.symbols, symbol);
        let text = match source {
            Source::Public => format!("everyone knows {value}"),
            Source::Held(member) => {
                let name = name(member, epoch);
                let text = format!("{name} holds {value}");
                if !colluders.contains(&name) {
                    colluders.push(name);
                }
                text
            }
            Source::Rule(rule) => {
                let inputs = rule.inputs.map(|input| lines[&input]);
                format!("{} {value}", deduce(&audit.symbols, rule, inputs))
            }
        };
        lines.insert(symbol, deductions.len() + 1);
        deductions.push(format!("[{}] {text}", deductions.len() + 1));
        wanted.pop();
    }
    Some(Leak {
        colluders,
        deductions,
    })
}

/// For each symbol that the epoch's outsiders can learn: in how many deductions, and the last one.
/// A rule's inputs always cost less than its output, so following sources never loops.
fn cheapest_sources(audit: &Audit, epoch: usize) -> Vec<Option<(u64, Source<'_>)>> {
    let mut sources = vec![None; audit.symbols.count()];
    sources[Symbol::EMPTY.index()] = Some((1u64, Source::Public));
    let members = audit.memberships.iter();
    for member in members.filter(|member| member.is_in(Coalition::Outsiders, epoch)) {
        for symbol in &member.held {
            sources[symbol.index()].get_or_insert((1, Source::Held(member)));
        }
    }
    let mut improved = true;
    while std::mem::take(&mut improved) {
        for rule in audit.symbols.rules() {
            let [a, b] = rule.inputs;
            let (Some((first, _)), Some((second, _))) = (sources[a.index()], sources[b.index()])
            else {
                continue;
            };
            let cost = first.saturating_add(if a == b { 0 } else { second });
            let cost = cost.saturating_add(1);
            if sources[rule.output.index()].is_none_or(|(known, _)| cost < known) {
                sources[rule.output.index()] = Some((cost, Source::Rule(rule)));
                improved = true;
            }
        }
    }
    sources
}

fn name(member: &Membership, epoch: usize) -> String {
    let slot = member.slot.0 + 1;
    match member.left.filter(|&left| left <= epoch) {
        Some(step) => format!("the leaver of slot {slot} (step {step})"),
        None => format!("the joiner of slot {slot} (step {})", member.joined),
    }
}

fn deduce(symbols: &Symbols, rule: &Rule, [a, b]: [usize; 2]) -> String {
    match (rule.wrapped_in, symbols.term(rule.output)) {
        (Some(epoch), _) => format!("[{a}] opens a wrap sent in epoch {epoch}, which holds"),
        (_, Term::OneWay(OneWay::Blind, _)) => format!("g([{a}]) is"),
        (_, Term::OneWay(OneWay::Step, _)) => format!("step([{a}]) is"),
        (_, Term::TwoWay(TwoWay::Mix, _)) => format!("f([{a}], [{b}]) is"),
        (_, Term::TwoWay(TwoWay::Reblind, _)) => format!("g([{a}] xor [{b}]) is"),
        _ => format!("splitting [{a}] gives"),
    }
}

fn describe(symbols: &Symbols, symbol: Symbol) -> String {
    let slots = match [0, 1].map(|end| outer_slot(symbols, symbol, end)) {
        [first, last] if first == last => format!("slot {first}"),
        [first, last] => format!("slots {first}-{last}"),
    };
    let what = match symbols.term(symbol) {
        Term::Empty => return "the all-zero value of an empty node".to_owned(),
        Term::Made { label, .. } => match read_label(label).map(|(made, _)| made) {
            Some(Made::Individual) => format!("the individual key of {slots}"),
            Some(Made::LeafSecret) => format!("the leaf secret of {slots}"),
            Some(Made::Blinding) => "the re-blinding value".to_owned(),
            Some(Made::SharedWrapping) => "the shared wrapping key".to_owned(),
            _ => format!("the key of {slots}"),
        },
        Term::ChainKey(_) => format!("a key on the path of {slots}"),
        Term::ChainNext(_) => format!("a secret on the path of {slots}"),
        Term::TwoWay(TwoWay::Mix, _) => format!("the secret of {slots}"),
        Term::OneWay(..) | Term::TwoWay(..) => format!("the blinded key of {slots}"),
    };
    format!("{what}, made in epoch {}", symbols.first_epoch(symbol))
}

/// The first (`end` 0) or last (`end` 1) slot that a value stems from.
fn outer_slot(symbols: &Symbols, mut symbol: Symbol, end: usize) -> u32 {
    loop {
        symbol = match symbols.term(symbol) {
            Term::Empty => return 0,
            Term::Made { label, .. } => {
                let span = read_label(label).map(|(_, node)| node.span());
                return span.map_or(0, |span| [span.start(), span.end()][end] + 1);
            }
            Term::TwoWay(TwoWay::Mix, children) => children[end],
            Term::TwoWay(TwoWay::Reblind, [input, _])
            | Term::OneWay(_, input)
            | Term::ChainKey(input)
            | Term::ChainNext(input) => input,
        };
    }
}
