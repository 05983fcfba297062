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

/// Which nodes have a path to a cycle, given each node's successors. It takes one step for each edge.
pub fn reach_one(successors: &[Vec<usize>]) -> Vec<bool> {
    let mut predecessors = vec![Vec::new(); successors.len()];
    for (node, all) in successors.iter().enumerate() {
        all.iter().for_each(|next| predecessors[*next].push(node));
    }
    let mut ways_on: Vec<_> = successors.iter().map(Vec::len).collect();
    let mut dead_ends: Vec<_> = (0..ways_on.len()).filter(|node| ways_on[*node] == 0).collect();
    while let Some(node) = dead_ends.pop() {
        for &before in &predecessors[node] {
            ways_on[before] -= 1;
            dead_ends.extend((ways_on[before] == 0).then_some(before));
        }
    }
    ways_on.into_iter().map(|ways| ways > 0).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_shortest_cycle_is_found_and_a_tail_is_not_one() {
        let graph = [vec![1], vec![2, 3], vec![3], vec![4], vec![1], vec![5]];
        let from = |start| super::shortest(start, |node| graph[node].clone());
        assert_eq!([from(0), from(1), from(5)], [None, Some(vec![1, 3, 4]), Some(vec![5])]);
        let graph = [vec![1, 2], vec![1], vec![3], vec![]];
        assert_eq!(super::reach_one(&graph), [true, true, false, false]);
    }
}
