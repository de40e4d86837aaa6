//! A plan: the steps of one subtree's epoch, written down with no key in sight, and their running.
//!
//! Steps name cells. They are grouped in stages, each of one kind and with no step that reads what
//! another in the stage writes, so a stage goes to the executor in cache-sized chunks.

use rekey_crypto::{KeyArray, KeyBytes, Wrap};

use crate::executor::{Made, label};
use crate::{Executor, NodeId, OneWay, TwoWay};

/// A place for one value: in the subtree's own array, or in scratch space for this epoch.
pub(crate) type Cell = u32;

/// Always zeros. Copying it wipes a cell; as a reference it means "none".
pub(crate) const EMPTY: Cell = 0;
const SCRATCH: Cell = 1 << 31;
const CHUNK: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Make,
    /// The one kind that runs in order, so a copy may read an earlier one.
    Copy,
    Split,
    OneWay(OneWay),
    TwoWay(TwoWay),
}

/// Three operands, whose meaning is in the method that adds the step.
type Step = [u32; 3];

#[derive(Default)]
pub(crate) struct Plan {
    steps: Vec<Step>,
    /// Each stage's kind and first step.
    stages: Vec<(Kind, usize)>,
    open: Option<Kind>,
    /// Wraps write no cell, so they all run last.
    wraps: Vec<Step>,
    scratch_cells: u32,
}

impl Plan {
    pub fn clear(&mut self) {
        self.steps.clear();
        self.stages.clear();
        self.wraps.clear();
        self.open = None;
        self.scratch_cells = 0;
    }

    /// Says that later steps may read what earlier ones wrote. A change of kind says so too.
    pub fn barrier(&mut self) {
        self.open = None;
    }

    #[inline]
    pub fn scratch(&mut self) -> Cell {
        self.scratch_cells += 1;
        SCRATCH | (self.scratch_cells - 1)
    }

    #[inline]
    pub fn make(&mut self, made: Made, node: NodeId, to: Cell) {
        self.push(Kind::Make, [made as u32, node.to_u32(), to]);
    }

    #[inline]
    pub fn copy(&mut self, from: Cell, to: Cell) {
        self.push(Kind::Copy, [from, EMPTY, to]);
    }

    #[inline]
    pub fn split(&mut self, secret: Cell, key: Cell, next: Cell) {
        self.push(Kind::Split, [secret, key, next]);
    }

    #[inline]
    pub fn one_way(&mut self, function: OneWay, from: Cell, to: Cell) {
        self.push(Kind::OneWay(function), [from, EMPTY, to]);
    }

    #[inline]
    pub fn two_way(&mut self, function: TwoWay, from: [Cell; 2], to: Cell) {
        self.push(Kind::TwoWay(function), [from[0], from[1], to]);
    }

    /// Wraps the values that the cells hold once every other step has run.
    #[inline]
    pub fn wrap(&mut self, payload: Cell, key: Cell, purpose: u8) {
        self.wraps.push([payload, key, purpose.into()]);
    }

    #[inline]
    pub fn wrap_twice(&mut self, payload: Cell, keys: [Cell; 2], purpose: u8) {
        self.wraps
            .extend_from_slice(&keys.map(|key| [payload, key, purpose.into()]));
    }

    #[inline]
    pub fn wrap_count(&self) -> u32 {
        self.wraps.len() as u32
    }

    pub fn scratch_cells(&self) -> usize {
        self.scratch_cells as usize
    }

    #[inline]
    fn push(&mut self, kind: Kind, step: Step) {
        if self.open != Some(kind) {
            self.open = Some(kind);
            self.stages.push((kind, self.steps.len()));
        }
        self.steps.push(step);
    }

    /// Runs every step but the wraps.
    pub fn run(&self, cells: &mut Cells<'_>, staging: &mut Staging, executor: &mut dyn Executor) {
        let ends = self
            .stages
            .iter()
            .skip(1)
            .map(|stage| stage.1)
            .chain([self.steps.len()]);
        for (&(kind, start), end) in self.stages.iter().zip(ends) {
            for steps in self.steps[start..end].chunks(CHUNK) {
                run_chunk(kind, steps, cells, staging, executor);
            }
        }
    }

    /// Appends the wraps to `out`.
    pub fn run_wraps(
        &self,
        cells: &Cells<'_>,
        staging: &mut Staging,
        executor: &mut dyn Executor,
        out: &mut Vec<Wrap>,
    ) {
        let (keys, payloads) = staging.values.split_at_mut(CHUNK);
        let mut purposes = [0; CHUNK];
        for steps in self.wraps.chunks(CHUNK) {
            let places = keys.iter_mut().zip(&mut *payloads).zip(&mut purposes);
            for (((key, payload), purpose), step) in places.zip(steps) {
                *payload = *cells.get(step[0]);
                *key = *cells.get(step[1]);
                *purpose = step[2] as u8;
            }
            let (count, done) = (steps.len(), out.len());
            out.resize(done + count, [0; 48]);
            executor.wrap(
                &keys[..count],
                &payloads[..count],
                &purposes[..count],
                &mut out[done..],
            );
        }
    }
}

/// The values that a plan's cells name.
pub(crate) struct Cells<'a>([&'a mut [KeyBytes]; 2]);

impl<'a> Cells<'a> {
    pub fn new(own: &'a mut [KeyBytes], scratch: &'a mut [KeyBytes]) -> Self {
        Self([own, scratch])
    }

    #[inline]
    pub fn get(&self, cell: Cell) -> &KeyBytes {
        &self.0[(cell >> 31) as usize][(cell & !SCRATCH) as usize]
    }

    #[inline]
    pub fn set(&mut self, cell: Cell, value: &KeyBytes) {
        self.0[(cell >> 31) as usize][(cell & !SCRATCH) as usize] = *value;
    }
}

/// Where a chunk's inputs and outputs lie side by side, as the kernels want them.
pub(crate) struct Staging {
    values: KeyArray,
    labels: [u64; CHUNK],
}

impl Default for Staging {
    fn default() -> Self {
        Self {
            values: KeyArray::new(3 * CHUNK),
            labels: [0; CHUNK],
        }
    }
}

fn run_chunk(
    kind: Kind,
    steps: &[Step],
    cells: &mut Cells<'_>,
    staging: &mut Staging,
    executor: &mut dyn Executor,
) {
    let count = steps.len();
    let (out, inputs) = staging.values[..3 * count].split_at_mut(count);
    match kind {
        Kind::Copy => {
            for step in steps {
                let value = *cells.get(step[0]);
                cells.set(step[2], &value);
            }
            return;
        }
        Kind::Make => {
            for (place, step) in staging.labels.iter_mut().zip(steps) {
                *place = label(step[0], step[1]);
            }
            executor.make(&staging.labels[..count], out);
        }
        Kind::Split => {
            let (secrets, keys) = inputs.split_at_mut(count);
            gather(steps, cells, secrets);
            executor.split(secrets, keys, out);
            steps
                .iter()
                .zip(keys)
                .for_each(|(step, key)| cells.set(step[1], key));
        }
        Kind::OneWay(function) => {
            gather(steps, cells, inputs);
            executor.one_way(function, &inputs[..count], out);
        }
        Kind::TwoWay(function) => {
            let (pairs, _) = inputs.as_chunks_mut::<2>();
            for (pair, step) in pairs.iter_mut().zip(steps) {
                *pair = [*cells.get(step[0]), *cells.get(step[1])];
            }
            executor.two_way(function, pairs, out);
        }
    }
    steps
        .iter()
        .zip(out)
        .for_each(|(step, value)| cells.set(step[2], value));
}

fn gather(steps: &[Step], cells: &Cells<'_>, into: &mut [KeyBytes]) {
    into.iter_mut()
        .zip(steps)
        .for_each(|(place, step)| *place = *cells.get(step[0]));
}
