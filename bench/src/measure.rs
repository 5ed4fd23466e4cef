//! Interleaved rounds and their medians.

use anyhow::Result;
use std::time::Instant;

/// One contender's figure in each round.
pub struct Samples(pub Vec<f64>);

impl Samples {
    pub fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
    }

    /// Round by round, so that a slow spell of the machine affects both sides alike.
    pub fn over(&self, base: &Samples) -> Samples {
        Samples(self.0.iter().zip(&base.0).map(|(own, base)| own / base).collect())
    }

    pub fn minus(&self, base: &Samples) -> Samples {
        Samples(self.0.iter().zip(&base.0).map(|(own, base)| own - base).collect())
    }

    /// The median, then the lowest and highest round.
    pub fn with_range(&self) -> String {
        let lowest = self.0.iter().copied().fold(f64::INFINITY, f64::min);
        let highest = self.0.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let digits = if self.median().abs() < 0.1 { 3 } else { 2 };
        format!("{:.digits$} ({lowest:.digits$} to {highest:.digits$})", self.median())
    }
}

/// Measures every contender once in each round. Each round starts with the next one.
pub fn interleave<T>(
    rounds: usize,
    contenders: &mut [T],
    mut measure: impl FnMut(&mut T) -> Result<f64>,
) -> Result<Vec<Samples>> {
    let mut samples: Vec<Samples> = contenders.iter().map(|_| Samples(Vec::new())).collect();
    for round in 0..rounds {
        for turn in 0..contenders.len() {
            let next = (round + turn) % contenders.len();
            samples[next].0.push(measure(&mut contenders[next])?);
        }
    }
    Ok(samples)
}

/// The result of some work, and the milliseconds that it took.
pub fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let start = Instant::now();
    let result = work()?;
    Ok((result, start.elapsed().as_secs_f64() * 1000.0))
}
