//! The queue in which a primary's writes wait for their sync.

use std::sync::mpsc;

use dvs_shared::{Epoch, ErrorKind, Filter, Selection, Write};

use crate::fixture::{Mirrored, log_all, point, points};

fn upsert(number: u64) -> Write {
    Write::Upsert(points(1, [number]))
}

fn delete_all() -> Write {
    Write::Delete(Selection::Filter(Filter::from_json("{}").unwrap()))
}

#[test]
fn a_bad_write_fails_alone() {
    let partition = Mirrored::new().partition;
    let bad = Write::Upsert(vec![point(9, &[1.0])]);
    let outcomes = log_all(&partition, 1, [(1, upsert(1)), (2, bad), (3, upsert(3))]);
    let outcomes = outcomes.into_iter().map(|it| it.map(|at| at.seq.0).map_err(|it| it.kind()));
    assert_eq!(outcomes.collect::<Vec<_>>(), [Ok(1), Err(ErrorKind::Invalid), Ok(2)]);
}

#[test]
fn a_group_ends_before_a_new_epoch_and_before_a_write_that_reads_points() {
    let partition = Mirrored::new().partition;
    let writes =
        [(1, upsert(1)), (1, upsert(2)), (1, delete_all()), (1, upsert(3)), (2, upsert(4))];
    let _tickets = writes
        .map(|(epoch, write)| partition.queue_write(Epoch(epoch), None, write, drop).unwrap());
    for (last, points) in [(2, 2), (4, 1), (5, 2)] {
        partition.log_queued_writes();
        assert_eq!((partition.log_state().last.seq.0, partition.info().points), (last, points));
    }
    assert!(!partition.has_queued_writes());
    assert_eq!(partition.log_state().committed.seq.0, 0);
}

#[test]
fn a_retried_delete_by_filter_spares_the_points_that_came_since() {
    let partition = Mirrored::new().partition;
    let outcomes = log_all(&partition, 1, [(1, delete_all()), (2, upsert(1)), (1, delete_all())]);
    assert!(outcomes[0].is_ok() && outcomes[2] == outcomes[0]);
    assert_eq!(partition.info().points, 1);
}

#[test]
fn a_full_queue_refuses_a_primary_until_a_write_is_withdrawn_but_never_the_library() {
    let partition = Mirrored::new().partition;
    let queue = |number| partition.queue_write(Epoch(1), None, upsert(number), drop);
    let mut tickets: Vec<_> = (0..1024).map(|number| queue(number).unwrap()).collect();
    assert_eq!(queue(1024).unwrap_err().kind(), ErrorKind::Overloaded);
    drop(tickets.remove(0));
    tickets.push(queue(1024).unwrap());
    partition.upsert(points(1, [2000])).unwrap();
    assert_eq!((partition.info().points, partition.get(0).unwrap()), (1025, None));
}

#[test]
fn an_interrupt_fails_the_queued_writes_and_all_later_ones() {
    let partition = Mirrored::new().partition;
    let (reply, outcome) = mpsc::channel();
    let done = move |result| reply.send(result).unwrap();
    let _ticket = partition.queue_write(Epoch(1), None, upsert(1), done).unwrap();
    partition.interrupt();
    let errors = [
        outcome.try_recv().unwrap().unwrap_err(),
        partition.queue_write(Epoch(1), None, upsert(2), drop).unwrap_err(),
        partition.upsert(points(1, [3])).unwrap_err(),
    ];
    assert_eq!(errors.map(|error| error.kind()), [ErrorKind::Unavailable; 3]);
}
