//! Turns a write into changes that name ids, so that the log never holds a filter.
//!
//! A delete by filter or an edit may select more than the buffer holds. It is then resolved in
//! steps, in id order, each against the points as they are by then. The cursor only moves forward,
//! so a point is changed once even if it still matches afterwards.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use dvs_shared::{
    Change, Error, Filter, PayloadEdit, Point, PointId, Precondition, Result, Scroll, Selection,
    VectorEdit, Write,
};

use super::timeline::weight_bytes;
use super::view::View;
use super::write::ID_BYTES;
use crate::buffer::ROW_OVERHEAD_BYTES;
use crate::io::Format;

/// A write that counts no more than this, and no more than a quarter of the buffer, is atomic.
const FIRST_STEP_BYTES: u64 = 32 << 20;

/// Later steps are smaller, because other writes wait for each.
const LATER_STEP_BYTES: u64 = 4 << 20;

/// Edited points are logged in entries of about this size.
const ENTRY_BYTES: u64 = 4 << 20;

/// The most ids that one scan finds. The first step of an edit cannot examine more.
const SCAN_IDS: u64 = 1 << 17;

/// The points that an edit reads at a time: before it knows their size, and at most.
const FIRST_READ_BATCH: u64 = 16;
const MAX_READ_BATCH: u64 = 256;

/// What a primary queues: a new write, or the rest of one.
#[doc(hidden)]
pub enum Step {
    /// Most writes need no other.
    First(Write),
    /// The step before it must be in the log.
    Next(Remainder),
    /// What another shard's log says of this one's ids.
    Replay(Vec<Change>),
}

/// What is left of a write after some of its steps. Clones share the ids.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Remainder {
    /// Without one, the points are deleted.
    edit: Option<Arc<Edit>>,
    /// Without one, `found` holds all the ids.
    filter: Option<Filter>,
    /// Selected ids in ascending order, of which the first `done` are behind the cursor. An edit
    /// keeps them from step to step, because a scan may cost as much for a few ids as for many.
    found: Arc<[PointId]>,
    done: usize,
    /// Where the next scan starts, if any is to come.
    unscanned: Option<PointId>,
    /// No scan goes beyond it, so that a stream of new points cannot keep the write from ending.
    last: Option<PointId>,
    changed_points: u64,
}

#[derive(Debug)]
enum Edit {
    Payload(PayloadEdit),
    /// Only of the points that match, if there is a filter.
    SetVectors(HashMap<PointId, Vec<u8>>, Option<Filter>),
    DeleteVectors(Vec<u8>),
}

impl Edit {
    fn set_vectors(view: &View, points: Vec<Point>, filter: Option<Filter>) -> Result<Self> {
        let (schema, mut vectors) = (view.schema(), HashMap::<_, Vec<u8>>::new());
        for point in points {
            schema.check_vectors(&point.vector)?;
            let known = vectors.entry(point.id).or_default();
            *known = schema.join(schema.parts(&point.vector).chain(schema.parts(known)));
        }
        Ok(Self::SetVectors(vectors, filter))
    }

    fn filter(&self) -> Option<&Filter> {
        if let Self::SetVectors(_, filter) = self { filter.as_ref() } else { None }
    }
}

impl From<Write> for Step {
    fn from(write: Write) -> Self {
        Self::First(write)
    }
}

impl Step {
    /// Whether what it does depends on the writes before it. Only such a write has several steps.
    pub fn reads_points(&self) -> bool {
        !matches!(
            self,
            Self::First(Write::Upsert(_) | Write::Delete(Selection::Ids(_))) | Self::Replay(_)
        )
    }

    /// Whether it only removes points.
    pub fn is_delete(&self) -> bool {
        matches!(self, Self::First(Write::Delete(_)) | Self::Next(Remainder { edit: None, .. }))
    }

    /// Does the slow reads that need not hold up other writes. The filter's answer is cached.
    pub fn prepare(&mut self, view: &View) -> Result<()> {
        if let Self::Next(rest @ Remainder { filter: Some(_), last: None, .. }) = self {
            rest.last = Some(highest_id(view)?);
        }
        self.filter_to_scan().map_or(Ok(()), |filter| view.count(Some(filter)).map(drop))
    }

    /// The filter whose matches this step has to find, if any. Otherwise it needs no preparing.
    pub fn filter_to_scan(&self) -> Option<&Filter> {
        match self {
            Self::First(
                Write::Delete(Selection::Filter(filter))
                | Write::EditPayloads(Selection::Filter(filter), _)
                | Write::EditVectors(Selection::Filter(filter), _),
            ) => Some(filter),
            Self::Next(rest) if rest.waiting().is_empty() => rest.filter.as_ref(),
            _ => None,
        }
    }

    /// The memory that it holds while it waits.
    pub(super) fn size_bytes(&self) -> usize {
        match self {
            Self::First(
                Write::Upsert(points)
                | Write::UpsertIf(points, _)
                | Write::EditVectors(_, VectorEdit::Set(points) | VectorEdit::SetIf(points, _)),
            ) => points.iter().map(|point| size_of_val(point) + point.size_bytes()).sum(),
            Self::First(
                Write::Delete(selection)
                | Write::EditPayloads(selection, _)
                | Write::EditVectors(selection, _),
            ) => match selection {
                Selection::Ids(ids) => size_of_val(&ids[..]),
                Selection::Filter(filter) => filter.as_json().len(),
            },
            Self::Next(rest) => size_of_val(&rest.found[..]),
            Self::Replay(changes) => changes.iter().map(|it| weight_bytes(it, 0) as usize).sum(),
        }
    }

    /// The changes that it comes to, when it follows `view`, the buffer has this limit and the log
    /// may have this format, and what is then left of the write.
    pub(super) fn resolve(
        self,
        view: &View,
        limit_bytes: u64,
        format: Format,
    ) -> Result<(Vec<Change>, Option<Remainder>)> {
        let is_first = matches!(self, Self::First(_));
        let mut rest = match self {
            Self::First(Write::Upsert(points)) => return Ok((vec![Change::Upsert(points)], None)),
            Self::First(Write::UpsertIf(points, condition)) => {
                let points = meeting(view, points, &condition)?;
                return Ok((
                    Vec::from_iter((!points.is_empty()).then_some(Change::Upsert(points))),
                    None,
                ));
            }
            Self::First(Write::Delete(Selection::Ids(ids))) => {
                return Ok((vec![Change::Delete(ids)], None));
            }
            Self::First(Write::Delete(selection)) => Remainder::new(view, selection, None)?,
            Self::First(Write::EditPayloads(selection, edit)) => {
                edit.check()?;
                Remainder::new(view, selection, Some(Edit::Payload(edit)))?
            }
            Self::First(Write::EditVectors(selection, VectorEdit::Delete(positions))) => {
                Remainder::new(view, selection, Some(Edit::DeleteVectors(positions)))?
            }
            Self::First(Write::EditVectors(selection, VectorEdit::Set(points))) => {
                Remainder::new(view, selection, Some(Edit::set_vectors(view, points, None)?))?
            }
            Self::First(Write::EditVectors(selection, VectorEdit::SetIf(points, filter))) => {
                let edit = Edit::set_vectors(view, points, Some(filter))?;
                Remainder::new(view, selection, Some(edit))?
            }
            Self::Next(rest) => rest,
            Self::Replay(changes) => return Ok((changes, None)),
        };
        let most_bytes = if is_first { FIRST_STEP_BYTES } else { LATER_STEP_BYTES };
        let step_bytes = (limit_bytes / 4).clamp(1, most_bytes);
        let changes = match rest.edit.clone() {
            Some(edit) => rest.edit_some(Edits::new(view, format), &edit, step_bytes)?,
            None => rest.delete_some(view, step_bytes)?,
        };
        if is_first && rest.filter.is_some() {
            // Many writes may wait for their second step, and should hold little meanwhile.
            (rest.unscanned, rest.found, rest.done) = (rest.next_id(), Arc::default(), 0);
        }
        Ok((changes, rest.next_id().is_some().then_some(rest)))
    }
}

impl Remainder {
    /// Listed ids must all exist now. One that is deleted before its step is passed over.
    fn new(view: &View, selection: Selection, edit: Option<Edit>) -> Result<Self> {
        let (filter, found) = match selection {
            Selection::Filter(filter) => (Some(filter), Arc::default()),
            Selection::Ids(mut ids) => {
                check_all_exist(view, &ids)?;
                ids.sort_unstable();
                ids.dedup();
                (None, ids.into())
            }
        };
        let (edit, unscanned) = (edit.map(Arc::new), filter.as_ref().map(|_| PointId::Number(0)));
        Ok(Self { edit, filter, found, done: 0, unscanned, last: None, changed_points: 0 })
    }

    /// Adds to an error how far the write had come.
    pub fn stopped_by(&self, error: Error) -> Error {
        let Some(next) = self.next_id() else { return error };
        error.at(format_args!(
            "the write stopped before id {next}, having changed {} points of that shard",
            self.changed_points
        ))
    }

    fn waiting(&self) -> &[PointId] {
        &self.found[self.done..]
    }

    fn next_id(&self) -> Option<PointId> {
        self.waiting().first().copied().or(self.unscanned)
    }

    /// Finds up to `limit` further matches.
    fn scan(&mut self, view: &View, limit: u64) -> Result<Vec<PointId>> {
        let page = view.scroll(&ids_from(self.unscanned, self.filter.clone(), limit))?;
        let in_range = |id: &PointId| self.last.is_none_or(|last| *id <= last);
        let ids = page.points.iter().map(|point| point.id).take_while(in_range).collect();
        self.unscanned = page.next.filter(in_range);
        Ok(ids)
    }

    fn delete_some(&mut self, view: &View, step_bytes: u64) -> Result<Vec<Change>> {
        let (mut changes, mut spent_bytes) = (Vec::new(), 0);
        while spent_bytes < step_bytes && self.unscanned.is_some() {
            let ids = self.scan(view, (step_bytes - spent_bytes).div_ceil(ID_BYTES as u64))?;
            self.changed_points += ids.len() as u64;
            let change = Change::Delete(ids);
            spent_bytes += weight_bytes(&change, 0);
            changes.push(change);
        }
        Ok(changes)
    }

    /// A point that stays as it is counts too, so that an edit which changes nothing still pauses.
    fn edit_some(&mut self, mut edits: Edits, edit: &Edit, step_bytes: u64) -> Result<Vec<Change>> {
        let view = edits.view;
        if self.waiting().is_empty() && self.unscanned.is_some() {
            (self.found, self.done) = (self.scan(view, SCAN_IDS)?.into(), 0);
        }
        let (found, first) = (self.found.clone(), self.done);
        let (mut spent_bytes, mut batch) = (0, FIRST_READ_BATCH);
        while spent_bytes < step_bytes && self.done < found.len() {
            let ids = &found[self.done..found.len().min(self.done + batch as usize)];
            let mut points = view.get(ids, true, false)?;
            for filter in self.filter.iter().chain(edit.filter()) {
                points = view.keep_matching(points, filter)?;
            }
            let mut points = points.into_iter().peekable();
            for &id in ids {
                // Other writes may have removed or changed the point since it was found.
                let point = points.next_if(|point| point.id == id);
                spent_bytes += ROW_OVERHEAD_BYTES;
                spent_bytes += point.map_or(Ok(0), |point| edits.apply(edit, point))?;
                self.done += 1;
                if spent_bytes >= step_bytes {
                    break;
                }
            }
            let point_bytes = spent_bytes / (self.done - first) as u64;
            batch = (step_bytes.saturating_sub(spent_bytes) / point_bytes).clamp(1, MAX_READ_BATCH);
        }
        edits.end_entry()?;
        self.changed_points += edits.points;
        Ok(edits.changes)
    }
}

/// Those of `points` that may be stored, when they follow `view`.
fn meeting(view: &View, mut points: Vec<Point>, condition: &Precondition) -> Result<Vec<Point>> {
    let filter = condition.filter.as_ref().filter(|_| condition.may_replace);
    let (mut present, mut replaceable) = (HashSet::new(), HashSet::new());
    for batch in points.chunks(MAX_READ_BATCH as usize) {
        let ids: Vec<_> = batch.iter().map(|point| point.id).collect();
        let mut stored = view.get(&ids, filter.is_some(), false)?;
        present.extend(stored.iter().map(|point| point.id));
        if let Some(filter) = filter {
            stored = view.keep_matching(stored, filter)?;
        }
        replaceable.extend(stored.iter().map(|point| point.id));
    }
    points.retain(|point| match present.contains(&point.id) {
        true => condition.may_replace && replaceable.contains(&point.id),
        false => condition.may_insert,
    });
    Ok(points)
}

fn ids_from(first: Option<PointId>, filter: Option<Filter>, limit: u64) -> Scroll {
    let limit = limit.min(SCAN_IDS) as u32;
    Scroll { first, limit, filter, with_payload: false, with_vector: false }
}

fn check_all_exist(view: &View, ids: &[PointId]) -> Result<()> {
    let points = view.get(ids, false, false)?;
    let found = ids.iter().zip(&points).take_while(|(id, point)| point.id == **id).count();
    match ids.get(found) {
        Some(id) => Err(Error::not_found(format_args!("there is no point with id {id}"))),
        None => Ok(()),
    }
}

/// Ids can only be read in ascending order, so the highest is found one bit at a time.
fn highest_id(view: &View) -> Result<PointId> {
    let any_from = |id| view.scroll(&ids_from(Some(id), None, 1)).map(|it| !it.points.is_empty());
    let has_uuids = any_from(PointId::Uuid([0; 16]))?;
    let id = |value: u128| match has_uuids {
        true => PointId::Uuid(value.to_be_bytes()),
        false => PointId::Number(value as u64),
    };
    let mut highest = 0;
    for bit in (0..if has_uuids { u128::BITS } else { u64::BITS }).rev() {
        if any_from(id(highest | 1 << bit))? {
            highest |= 1 << bit;
        }
    }
    Ok(id(highest))
}

/// Makes the changes of one step of an edit. It alone knows in what form an edit is logged.
struct Edits<'a> {
    view: &'a View,
    format: Format,
    changes: Vec<Change>,
    points: u64,
    /// The points of the next entries: whole ones, and those with only their new payloads.
    whole: Vec<Point>,
    entry: Vec<Point>,
    entry_bytes: u64,
}

impl<'a> Edits<'a> {
    fn new(view: &'a View, format: Format) -> Self {
        let (changes, whole, entry) = Default::default();
        Self { view, format, changes, points: 0, whole, entry, entry_bytes: 0 }
    }

    /// Edits a point that was read without its vectors. Gives the bytes that it read or logs,
    /// whichever is more.
    fn apply(&mut self, edit: &Edit, point: Point) -> Result<u64> {
        let (id, read_bytes) = (point.id, point.size_bytes());
        let logged_bytes =
            self.edit(edit, point).map_err(|error| error.at(format_args!("id {id}")))?;
        self.entry_bytes += logged_bytes as u64;
        if self.entry_bytes >= ENTRY_BYTES {
            self.end_entry()?;
        }
        Ok(read_bytes.max(logged_bytes) as u64)
    }

    /// Gives the bytes that it adds to the next entries.
    fn edit(&mut self, edit: &Edit, mut point: Point) -> Result<usize> {
        let (schema, none) = (self.view.schema(), Vec::new());
        let (mut added, mut removed) = (&none, Vec::new());
        match edit {
            Edit::SetVectors(vectors, _) => added = vectors.get(&point.id).unwrap_or(&none),
            Edit::DeleteVectors(positions) => removed.clone_from(positions),
            Edit::Payload(edit) => {
                let payload = edit.apply(point.payload.as_deref())?;
                if payload == point.payload {
                    return Ok(0);
                }
                let [old, new] = [&point.payload, &payload].map(|it| schema.texts(it.as_deref()));
                removed.extend(new.into_iter().filter(|text| !old.contains(text)).map(|it| it.0));
                point.payload = payload;
                if removed.is_empty() {
                    let size_bytes = ID_BYTES + point.size_bytes() + self.logged_vector_bytes();
                    self.entry.push(point);
                    return Ok(size_bytes);
                }
            }
        }
        // A change to any vector logs the whole point.
        for stored in self.view.get(&[point.id], false, true)? {
            let kept = schema.parts(&stored.vector).filter(|it| !removed.contains(&it.position));
            point.vector = schema.join(schema.parts(added).chain(kept));
            if matches!(edit, Edit::Payload(_)) {
                schema.add_text_vectors(&mut point)?;
            } else if point.vector == stored.vector {
                return Ok(0);
            }
        }
        let size_bytes = ID_BYTES + point.size_bytes();
        self.whole.push(point);
        Ok(size_bytes)
    }

    fn end_entry(&mut self) -> Result<()> {
        let (whole, points) = (std::mem::take(&mut self.whole), std::mem::take(&mut self.entry));
        self.points += (whole.len() + points.len()) as u64;
        self.entry_bytes = 0;
        if !whole.is_empty() {
            self.changes.push(Change::Upsert(whole));
        }
        if !points.is_empty() {
            self.changes.push(self.change(points)?);
        }
        Ok(())
    }

    /// What [`Edits::change`] adds to each point.
    fn logged_vector_bytes(&self) -> usize {
        if self.format >= Format::V2 { 0 } else { self.view.vector_bytes() }
    }

    /// Format 1 logs an edit as an upsert, so the vectors are read here.
    fn change(&self, mut points: Vec<Point>) -> Result<Change> {
        if self.format >= Format::V2 {
            return Ok(Change::SetPayloads(points));
        }
        for batch in points.chunks_mut(MAX_READ_BATCH as usize) {
            let ids: Vec<_> = batch.iter().map(|point| point.id).collect();
            for (point, stored) in batch.iter_mut().zip(self.view.get(&ids, false, true)?) {
                point.vector = stored.vector;
            }
        }
        Ok(Change::Upsert(points))
    }
}
