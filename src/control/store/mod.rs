//! What the control plane keeps: the objects, their copy in memory, and the database that holds them.

pub mod database;
pub mod draft;
pub mod encryption;
mod index;
pub mod objects;
pub mod state;
