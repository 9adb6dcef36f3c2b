use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;

use super::fair::QUANTUM;
use super::{FairQueue, SparseFlows};
use crate::packet::tests::seeded;

const FRAME: usize = 65_000;
const BULK: u32 = 1;
const SPARSE: u32 = 2;

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Each item is its flow's number. Returns the burst, and what was dropped.
fn burst(queue: &mut FairQueue<u32>, now: Duration) -> (Vec<u32>, Vec<u32>) {
    let (mut burst, mut dropped) = (Vec::new(), Vec::new());
    queue.take_burst(now, QUANTUM, &mut burst, |flow| dropped.push(flow));
    (burst, dropped)
}

fn push(queue: &mut FairQueue<u32>, flow: u32, count: usize, bytes: usize, now: Duration) {
    (0..count).for_each(|_| queue.push(flow, bytes, now, flow));
}

#[test]
fn a_sparse_flow_passes_the_backlog_of_bulk_ones() {
    let mut queue = FairQueue::new(0);
    (10..20).for_each(|flow| push(&mut queue, flow, 40, FRAME, ms(0)));
    (0..20).for_each(|_| drop(burst(&mut queue, ms(0))));
    for _ in 0..10 {
        push(&mut queue, SPARSE, 1, 100, ms(0));
        assert_eq!(burst(&mut queue, ms(0)).0[0], SPARSE);
        // The flow is idle again once every other has had a turn.
        (0..25).for_each(|_| drop(burst(&mut queue, ms(0))));
    }
}

#[test]
fn busy_flows_get_equal_bytes_whatever_the_size_of_their_packets() {
    let (mut queue, sizes) = (FairQueue::new(0), [FRAME, 9000, 1500]);
    for (flow, size) in (0..).zip(sizes) {
        push(&mut queue, flow, (8 << 20) / size, size, ms(0));
    }
    let mut sent = [0; 3];
    for flow in (0..200).flat_map(|_| burst(&mut queue, ms(0)).0) {
        sent[flow as usize] += sizes[flow as usize];
    }
    let spread = sent.iter().max().unwrap() - sent.iter().min().unwrap();
    assert!(sent[0] > 3 << 20 && spread < 3 * FRAME, "{sent:?}");
}

#[test]
fn a_standing_queue_loses_packets_ever_faster_until_it_is_short() {
    let (mut queue, mut drops) = (FairQueue::new(0), Vec::new());
    // One frame comes and one goes each millisecond, behind a backlog of ten.
    push(&mut queue, BULK, 10, FRAME, ms(0));
    for now in 0..2000 {
        push(&mut queue, BULK, 1, FRAME, ms(now));
        push(&mut queue, SPARSE, 1, 100, ms(now));
        for flow in burst(&mut queue, ms(now)).1 {
            assert_eq!(flow, BULK);
            drops.push(now);
        }
    }
    // The wait passes 5 ms at 5, and RFC 8289 §5.6 spaces the drops by 100 ms over √n.
    assert_eq!(drops, [105, 205, 276, 334, 384, 429]);
    assert!(queue.len() <= 5);
}

#[test]
fn a_backlog_that_drains_in_time_loses_nothing_even_when_room_is_wanted() {
    let mut queue = FairQueue::new(0);
    push(&mut queue, BULK, 100, FRAME, ms(0));
    for now in 0..100 {
        queue.shorten_longest(|_| panic!("a burst was taken for a standing queue"));
        assert_eq!(burst(&mut queue, ms(now)), (vec![BULK], vec![]));
    }
}

#[test]
fn room_is_made_at_the_cost_of_the_longest_standing_queue() {
    let mut queue = FairQueue::new(0);
    push(&mut queue, SPARSE, 20, FRAME, ms(0));
    push(&mut queue, BULK, 100, FRAME, ms(0));
    (0..20).for_each(|turn| drop(burst(&mut queue, ms(turn * 20))));
    let mut dropped = Vec::new();
    queue.shorten_longest(|flow| dropped.push(flow));
    assert_eq!(dropped, [BULK, BULK]);
}

#[test]
fn a_transfer_with_its_handshake_and_its_acks_is_no_sparse_flow() {
    let mut flows = SparseFlows::new();
    flows.note(BULK, 60, true, ms(0));
    assert!(flows.are_active(ms(0)));
    for now in 1..1000 {
        flows.note(BULK, if now % 100 == 1 { FRAME } else { 60 }, true, ms(now));
        assert!(!flows.are_active(ms(now)));
    }
    // The transfer is over, and the connection carries keystrokes.
    flows.note(BULK, 100, true, ms(1200));
    assert!(flows.are_active(ms(1200)));
}

#[test]
fn a_packet_a_second_keeps_a_flow_active_whatever_transfers_begin() {
    let mut flows = SparseFlows::new();
    for second in 0..5 {
        let (now, transfer) = (ms(second * 1000), 10 + second as u32);
        flows.note(SPARSE, 100, true, now);
        flows.note(transfer, 60, true, now);
        flows.note(transfer, FRAME, true, now);
        assert!(flows.are_active(now + ms(1500)));
    }
    assert!(!flows.are_active(ms(6000)));
}

#[test]
fn a_sparse_flows_packet_leaves_by_itself_and_the_next_frames_one_by_one() {
    let (mut queue, mut flows) = (FairQueue::new(0), SparseFlows::new());
    let next = |queue: &mut FairQueue<u32>, flows: &mut SparseFlows| {
        let mut burst = Vec::new();
        queue.take_burst(ms(0), flows.next_burst_bytes(ms(0)), &mut burst, |_| {});
        burst
    };
    push(&mut queue, BULK, 20, FRAME, ms(0));
    flows.note(BULK, FRAME, true, ms(0));
    assert_eq!(next(&mut queue, &mut flows), [BULK; 6]);
    push(&mut queue, SPARSE, 1, 100, ms(0));
    flows.note(SPARSE, 100, true, ms(0));
    assert_eq!(next(&mut queue, &mut flows), [SPARSE]);
    assert_eq!(next(&mut queue, &mut flows), [BULK]);
    // Packets that wait behind their own flow's gain nothing from that.
    flows.note(SPARSE, 1500, false, ms(0));
    assert_eq!(flows.next_burst_bytes(ms(0)), QUANTUM);
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn every_item_leaves_once_and_in_the_order_of_its_flow(
        steps in vec((0..6u32, 1..80_000usize, 0..8u8, 0..30u64), 0..400),
    ) {
        let (mut queue, mut now) = (FairQueue::new(0), ms(0));
        let (mut sent, mut dropped) = (Vec::new(), Vec::new());
        let mut pushed = Vec::new();
        for (number, (flow, bytes, action, pause)) in steps.into_iter().enumerate() {
            now += ms(pause);
            queue.push(flow, bytes, now, (flow, number));
            pushed.push((flow, number));
            match action {
                0..3 => queue.take_burst(now, QUANTUM, &mut sent, |item| dropped.push(item)),
                3 => queue.shorten_longest(|item| dropped.push(item)),
                _ => {}
            }
        }
        while queue.len() > 0 {
            let before = sent.len();
            queue.take_burst(now, QUANTUM, &mut sent, |item| dropped.push(item));
            prop_assert!(sent.len() > before);
        }
        sent.sort_by_key(|(flow, _)| *flow);
        prop_assert!(sent.is_sorted());
        sent.extend(dropped);
        sent.sort_by_key(|(_, number)| *number);
        prop_assert_eq!(sent, pushed);
    }
}
