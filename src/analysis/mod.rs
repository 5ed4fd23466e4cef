//! What a query reads and how it uses it. Nothing here changes a query or refuses one by its policy.

pub mod lineage;
pub mod misleading;
pub mod purpose;
pub mod risk;
pub mod shape;
pub mod steering;
pub mod survey;
pub mod views;
