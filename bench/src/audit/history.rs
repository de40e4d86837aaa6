//! A trace as it is put together. It is written as text, so it can be given to `--trace` again.

pub const JOIN: &str = "join";
pub const LEAVE: &str = "leave";
pub const REPLACE: &str = "replace";

#[derive(Clone)]
pub struct History {
    pub occupied: Vec<bool>,
    named: Vec<bool>,
    steps: Vec<String>,
}

impl History {
    pub fn new(occupied: Vec<bool>) -> Self {
        Self {
            named: vec![false; occupied.len()],
            occupied,
            steps: Vec::new(),
        }
    }

    /// A trace can only say that a slot starts vacant by naming it in a join. So a last step fills
    /// the slots that have always been vacant.
    pub fn into_text(mut self) -> String {
        let unnamed = self
            .slots(false)
            .into_iter()
            .filter(|&slot| !self.named[slot]);
        let joins: Vec<_> = unnamed.map(|slot| (JOIN, slot)).collect();
        self.push(&joins);
        self.steps.join(",")
    }

    /// With no changes, the step is a rotation.
    pub fn push(&mut self, changes: &[(&str, usize)]) {
        let mut parts = Vec::new();
        for &(verb, slot) in changes {
            (self.occupied[slot], self.named[slot]) = (verb != LEAVE, true);
            parts.push(format!("{verb}:{}", slot + 1));
        }
        self.steps.push(match parts.is_empty() {
            true => "rotate".to_owned(),
            false => parts.join("+"),
        });
    }

    pub fn slots(&self, occupied: bool) -> Vec<usize> {
        let slots = 0..self.occupied.len();
        slots
            .filter(|&slot| self.occupied[slot] == occupied)
            .collect()
    }
}
