//! Settings that push the planner to other plans for the same query.

use crate::support::Server;

#[derive(Clone, Copy, PartialEq)]
pub enum Planner {
    Default,
    NoSeqScans,
    OnlyIndexScans,
    /// Parallel plans that the leader runs alone, so that their rows come in one order.
    ParallelPlans,
    ParallelWorkers,
}

impl Planner {
    /// The share of a case's queries that each gets, in tenths. Workers are slow to start.
    const TENTHS: [Planner; 10] = {
        use Planner::*;
        [
            Default,
            Default,
            Default,
            NoSeqScans,
            NoSeqScans,
            OnlyIndexScans,
            OnlyIndexScans,
            OnlyIndexScans,
            ParallelPlans,
            ParallelWorkers,
        ]
    };

    pub fn for_query(number: usize, queries: usize) -> Planner {
        Planner::TENTHS[number * 10 / queries]
    }

    pub fn settings(self, server: &Server) -> String {
        let cheap_workers = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; \
                             SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0;";
        let force = if server.version() < 16 { "force_parallel_mode" } else { "debug_parallel_query" };
        let own = match self {
            Planner::Default => String::new(),
            Planner::NoSeqScans => "SET enable_seqscan = off;".into(),
            Planner::OnlyIndexScans => {
                "SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_hashjoin = off;".into()
            }
            Planner::ParallelPlans => cheap_workers.into(),
            // A Gather under a nested loop would start its workers once for every row.
            Planner::ParallelWorkers => {
                format!("{cheap_workers} SET {force} = on; SET enable_nestloop = off;")
            }
        };
        // Any setting may lead to a parallel plan, and workers race for rows.
        let workers = if self == Planner::ParallelWorkers { "" } else { " SET max_parallel_workers = 0;" };
        format!("{own}{workers}")
    }
}
