//! The buffer's points, in the order in which they were written.

use dvs_shared::Point;

#[derive(Default)]
pub(super) struct Rows {
    rows: boxcar::Vec<Row>,
}

struct Row {
    point: Point,
    previous: Option<u32>,
}

impl Rows {
    pub fn count(&self) -> usize {
        self.rows.count()
    }

    pub fn push(&self, point: Point, previous: Option<u32>) {
        self.rows.push(Row { point, previous });
    }

    pub fn point(&self, row: u32) -> &Point {
        &self.rows[row as usize].point
    }

    /// The row that held the same id before.
    pub fn previous(&self, row: u32) -> Option<u32> {
        self.rows[row as usize].previous
    }
}
