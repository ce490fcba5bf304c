//! Turns a write into changes that name ids, so that the log never holds a filter.

use dvs_shared::{
    Change, Error, Filter, PayloadEdit, Point, PointId, Result, Scroll, Selection, Write,
};

use super::timeline::weight_bytes;
use super::view::View;

/// Edited points are logged in entries of about this size.
const ENTRY_BYTES: usize = 4 << 20;

/// Points read at a time for an edit by ids.
const READ_BATCH: usize = 256;

/// Whether what `write` does depends on the writes before it.
pub(super) fn reads_points(write: &Write) -> bool {
    !matches!(write, Write::Upsert(_) | Write::Delete(Selection::Ids(_)))
}

/// The changes that `write` comes to, when it follows `view` and the buffer has this limit.
pub(super) fn resolve(view: &View, limit_bytes: u64, write: Write) -> Result<Vec<Change>> {
    let mut changes = Changes { limit_bytes, ..Changes::default() };
    match write {
        Write::Upsert(points) => return Ok(vec![Change::Upsert(points)]),
        Write::Delete(Selection::Ids(ids)) => return Ok(vec![Change::Delete(ids)]),
        Write::Delete(Selection::Filter(filter)) => {
            for_each_page(view, filter, false, |points| {
                changes.push(Change::Delete(points.iter().map(|point| point.id).collect()))
            })?;
        }
        Write::EditPayloads(selection, edit) => {
            edit.check()?;
            let mut edit_all = |points: Vec<Point>| {
                points.into_iter().try_for_each(|point| changes.edit(point, &edit))
            };
            match selection {
                Selection::Filter(filter) => for_each_page(view, filter, true, edit_all)?,
                Selection::Ids(ids) => {
                    ids.chunks(READ_BATCH).try_for_each(|ids| edit_all(get_all(view, ids)?))?;
                }
            }
            changes.end_entry()?;
        }
    }
    Ok(changes.made)
}

fn for_each_page(
    view: &View,
    filter: Filter,
    whole: bool,
    mut each: impl FnMut(Vec<Point>) -> Result<()>,
) -> Result<()> {
    let (filter, limit) = (Some(filter), u32::MAX);
    let mut scroll = Scroll { first: None, limit, filter, with_payload: whole, with_vector: whole };
    loop {
        let page = view.scroll(&scroll)?;
        each(page.points)?;
        scroll.first = page.next;
        if page.next.is_none() {
            return Ok(());
        }
    }
}

fn get_all(view: &View, ids: &[PointId]) -> Result<Vec<Point>> {
    let points = view.get(ids, true, true)?;
    let found = ids.iter().zip(&points).take_while(|(id, point)| point.id == **id).count();
    match ids.get(found) {
        Some(id) => Err(Error::not_found(format_args!("there is no point with id {id}"))),
        None => Ok(points),
    }
}

/// The changes of one write. They wait for one commit, so together they must fit in the buffer.
#[derive(Default)]
struct Changes {
    made: Vec<Change>,
    weight_bytes: u64,
    limit_bytes: u64,
    edited: Vec<Point>,
    edited_bytes: usize,
}

impl Changes {
    fn push(&mut self, change: Change) -> Result<()> {
        self.weight_bytes += weight_bytes(&change);
        self.made.push(change);
        if self.weight_bytes > self.limit_bytes {
            return Err(Error::invalid(format_args!(
                "the write changes more points than fit in a shard's buffer of {} bytes: select fewer at a time",
                self.limit_bytes
            )));
        }
        Ok(())
    }

    fn edit(&mut self, point: Point, edit: &PayloadEdit) -> Result<()> {
        let payload = edit.apply(point.payload.as_deref());
        let payload = payload.map_err(|error| error.at(format_args!("id {}", point.id)))?;
        if payload != point.payload {
            let edited = Point { payload, ..point };
            self.edited_bytes += edited.size_bytes() + size_of::<PointId>();
            self.edited.push(edited);
        }
        if self.edited_bytes >= ENTRY_BYTES { self.end_entry() } else { Ok(()) }
    }

    fn end_entry(&mut self) -> Result<()> {
        self.edited_bytes = 0;
        match std::mem::take(&mut self.edited) {
            points if points.is_empty() => Ok(()),
            points => self.push(Change::Upsert(points)),
        }
    }
}
