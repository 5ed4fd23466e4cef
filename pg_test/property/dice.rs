//! Seeded choices. The generator is a named one, so a seed means the same on every machine.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use std::cell::RefCell;
use std::ops::RangeInclusive;

pub struct Dice(RefCell<Xoshiro256PlusPlus>);

impl Dice {
    pub fn new(seed: u64) -> Dice {
        Dice(RefCell::new(Xoshiro256PlusPlus::seed_from_u64(seed)))
    }

    /// A seed for dice whose throws do not disturb these.
    pub fn seed(&self) -> u64 {
        self.0.borrow_mut().random()
    }

    pub fn within(&self, range: RangeInclusive<usize>) -> usize {
        self.0.borrow_mut().random_range(range)
    }

    pub fn below(&self, limit: usize) -> usize {
        self.within(0..=limit - 1)
    }

    pub fn chance(&self, percent: usize) -> bool {
        self.below(100) < percent
    }

    pub fn any<T>(&self, items: impl IntoIterator<Item = T>) -> Option<T> {
        let mut items: Vec<T> = items.into_iter().collect();
        (!items.is_empty()).then(|| items.swap_remove(self.below(items.len())))
    }

    #[track_caller]
    pub fn pick<T>(&self, items: impl IntoIterator<Item = T>) -> T {
        self.any(items).expect("something to pick")
    }

    pub fn shuffled<T>(&self, items: impl IntoIterator<Item = T>) -> Vec<T> {
        let mut items: Vec<T> = items.into_iter().collect();
        items.shuffle(&mut *self.0.borrow_mut());
        items
    }

    /// Different items, as many as `count` asks for if there are enough.
    pub fn some<T>(&self, count: RangeInclusive<usize>, items: impl IntoIterator<Item = T>) -> Vec<T> {
        let mut items = self.shuffled(items);
        items.truncate(self.within(count));
        items
    }
}
