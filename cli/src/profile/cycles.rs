//! Finding a cycle in a graph whose nodes are numbers.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

/// The nodes of a shortest cycle through `start`, in order from there.
pub fn shortest(
    start: usize,
    mut successors: impl FnMut(usize) -> Vec<usize>,
) -> Option<Vec<usize>> {
    let mut came_from = HashMap::new();
    let mut queue = VecDeque::from([start]);
    while let Some(node) = queue.pop_front() {
        for next in successors(node) {
            if next == start {
                let back = std::iter::successors(Some(node), |node| came_from.get(node).copied());
                return Some(back.collect::<Vec<_>>().into_iter().rev().collect());
            }
            if let Entry::Vacant(entry) = came_from.entry(next) {
                entry.insert(node);
                queue.push_back(next);
            }
        }
    }
    None
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_shortest_cycle_is_found_and_a_tail_is_not_one() {
        let graph = [vec![1], vec![2, 3], vec![3], vec![4], vec![1], vec![5]];
        let from = |start| super::shortest(start, |node| graph[node].clone());
        assert_eq!([from(0), from(1), from(5)], [None, Some(vec![1, 3, 4]), Some(vec![5])]);
    }
}
