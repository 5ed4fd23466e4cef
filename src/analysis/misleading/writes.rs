//! What a write needs of its values. A placeholder that is stored would pass for data from then on, so only real
//! values may be.

use super::verdict::Need;
use super::walk::Walk;
use crate::pg::expr::Kind;
use crate::pg::write::Assignment;

const STORING: &str = "storing a value that comes from";

impl Walk<'_> {
    /// A CTE that writes runs even if nothing reads it.
    pub fn visit_writes(&mut self) {
        for (scope, level) in self.survey.scopes.iter().enumerate() {
            let Some(write) = level.write.as_ref().filter(|_| level.origin.is_masked()) else { continue };
            self.visit(scope, false);
            for &condition in &write.conditions {
                let meaning = self.meaning(scope, condition);
                self.require(scope, &meaning, Need::Value, "a condition on");
            }
            for &assignment in write.assignments.iter().filter(|given| !write.defaults.contains(&given.value))
            {
                self.visit_assignment(scope, assignment);
            }
        }
    }

    fn visit_assignment(&mut self, scope: usize, assignment: Assignment) {
        let mut stored = Vec::new();
        if assignment.column.is_some() {
            let values: Vec<_> = assignment.stored_elements().chain([assignment.value]).collect();
            stored = self.meanings(scope, &values);
        } else {
            for node in assignment.value.nodes() {
                if let Kind::Subquery(body) = node.kind()
                    && let Some(body) = self.survey.scope_of(body)
                {
                    self.visit(body, true);
                    stored.extend(self.all_outputs(body));
                }
            }
        }
        for meaning in &stored {
            self.require(scope, meaning, Need::Value, STORING);
        }
    }
}
