//! The risk score: the sum of fixed points for what a statement does, up to 100.

use super::shape::{EXPENSIVE, Shape};
use crate::policy::RiskLevel;
use serde::Serialize;

#[derive(Serialize, Clone)]
pub struct Factor {
    pub factor: &'static str,
    pub points: u32,
}

#[derive(Clone, Default)]
pub struct Risk {
    pub score: u32,
    pub level: RiskLevel,
    pub factors: Vec<Factor>,
}

impl Risk {
    pub fn of(shape: &Shape, rows: f64, cost: f64) -> Risk {
        let very_expensive = cost > 100.0 * EXPENSIVE;
        let table = [
            ("cross_join", 50, shape.has("cross_join")),
            ("very_high_cost", 50, very_expensive),
            ("high_cost", 25, cost > EXPENSIVE && !very_expensive),
            ("large_table_without_filter", 25, shape.unfiltered_large_table),
            ("tautology", 25, shape.has("tautology")),
            ("many_rows", 15, rows > 10_000.0),
            ("leading_wildcard", 15, shape.leading_wildcard),
            ("multiple_statements", 15, shape.has("multiple_statements")),
            ("many_joins", 10, shape.joins > 4),
            ("select_star", 5, shape.has("select_star")),
        ];
        let factors: Vec<Factor> = table
            .into_iter()
            .filter(|&(.., applies)| applies)
            .map(|(factor, points, _)| Factor { factor, points })
            .collect();
        let score = factors.iter().map(|factor| factor.points).sum::<u32>().min(100);
        let level = match score {
            0..25 => RiskLevel::Low,
            25..50 => RiskLevel::Medium,
            50..75 => RiskLevel::High,
            _ => RiskLevel::Critical,
        };
        Risk { score, level, factors }
    }
}
