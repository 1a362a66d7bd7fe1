//! The symbolic factor of one pattern of node.
//!
//! A *front* is a dense block of the factor: some pivots, and the later rows that they touch. Its
//! columns are its *panel*. What it leaves among those rows, its *update*, goes to its parent.

use std::cmp::Reverse;

use super::NONE;
use super::nodes::Shape;
use super::ordering::{Rule, order};
use crate::linalg::Pattern;
use crate::{Result, Stop};

/// The work, in multiplications, of handling a front at all, and of an entry in its panel.
const FRONT_WORK: f64 = 50.0;
const ENTRY_WORK: f64 = 12.0;
/// The share of the work of a multiplication in a dense loop.
const DENSE_WORK: f64 = 0.25;
/// A second ordering is tried if all the factors take this much work for each entry of the pattern.
const WORTH_REORDERING: f64 = 100.0;
/// A Schur complement with fewer entries is not worth making sparser.
const LARGE_SCHUR: usize = 1_000;
/// A panel with more entries than this does not stay in the cache in four lanes.
const LARGE_PANEL: usize = 10_000;

#[derive(Clone, Copy, Default)]
pub(super) struct Front {
    /// The position of its first pivot.
    pub first: u32,
    pub pivots: u32,
    pub height: u32,
    pub parent: u32,
    /// Where its rows, its entries of the matrix, and its panel begin.
    pub rows: usize,
    pub entries: usize,
    pub panel: usize,
    /// Where its update lies, in the stack of its `parity`. A leaf's goes straight to its parent.
    pub update: usize,
    pub parity: bool,
    pub is_leaf: bool,
    pub is_first_child: bool,
}

/// A *position* is a variable's place among the pivots, or after them in the border.
#[derive(Default)]
pub(super) struct Fronts {
    /// Children before parents, and one more that marks the end.
    pub fronts: Vec<Front>,
    /// The node's variable at each position. The border includes those that are delayed.
    pub order: Vec<u32>,
    pub pivots: usize,
    /// Front after front: the positions of its rows, and their places in its parent.
    pub rows: Vec<u32>,
    pub places: Vec<u32>,
    /// Front after front: the pattern's entries that it takes in, and their places in its panel.
    pub entries: Vec<u32>,
    pub targets: Vec<u32>,
    /// The lengths of the panels together, of a stack, and of the roots' updates together.
    pub factor_size: usize,
    pub stack_size: usize,
    pub schur_size: usize,
    pub largest: usize,
    pub work: f64,
    /// The part of that in large panels.
    pub large_work: f64,
}

pub(super) fn triangle(size: usize) -> usize {
    size * (size + 1) / 2
}

/// The pivots' groups in their order, with each one's rows and parent.
struct Elimination {
    groups: Pattern,
    rows: Pattern,
    parents: Vec<u32>,
}

impl Fronts {
    /// `weak` marks the node's own variables that have next to nothing on the diagonal. The pattern
    /// has `copies` nodes, and up to `siblings` of them meet in one border.
    pub fn new(
        shape: &Shape,
        mut weak: Vec<bool>,
        (copies, siblings): (usize, usize),
        stop: &Stop,
    ) -> Result<Self> {
        let (entries, own, all) = (&shape.entries, shape.own, shape.all);
        entries.iter().filter(|(a, b)| a == b).for_each(|&(a, _)| weak[a as usize] = false);
        let off = entries.iter().filter(|(a, b)| a != b).flat_map(|&(a, b)| [(a, b), (b, a)]);
        let neighbours = Pattern::grouped(own, all, off.filter(|&(a, _)| (a as usize) < own));
        let mut best = Elimination::new(&neighbours, &weak, Rule::Fill, stop)?;
        if best.work() * copies as f64 > WORTH_REORDERING * entries.len() as f64 {
            let other = Elimination::new(&neighbours, &weak, Rule::Degree, stop)?;
            best = if other.work() < best.work() { other } else { best };
        }
        let kept = best.undelayed(siblings);
        let mut fronts = Self::default();
        let position = fronts.lay_out(&best, &best.amalgamated(kept));
        fronts.place_entries(entries, &position);
        fronts.place_updates();
        Ok(fronts)
    }

    pub fn rows_of(&self, front: &Front) -> &[u32] {
        &self.rows[front.rows..][..front.height as usize]
    }

    /// Each without the front that marks the end.
    pub fn all(&self) -> &[Front] {
        &self.fronts[..self.fronts.len() - 1]
    }

    /// The pairs of positions in the Schur complement, in the order of its values.
    pub fn schur_entries(&self) -> impl Iterator<Item = (u32, u32)> {
        let roots = self.all().iter().filter(|front| front.parent == NONE);
        roots.map(|root| self.rows_of(root)).flat_map(|rows| {
            (0..rows.len()).flat_map(move |j| rows[j..].iter().map(move |&row| (rows[j], row)))
        })
    }

    /// `tops` has, for each group that is not delayed, the last group of its front. Returns each
    /// variable's position.
    fn lay_out(&mut self, elimination: &Elimination, tops: &[u32]) -> Vec<u32> {
        let Elimination { groups, rows, parents } = elimination;
        let count = tops.len();
        let parent = |top: usize| tops.get(parents[top] as usize).map_or(count, |&p| p as usize);
        let members = Pattern::grouped(count, count, (0..).zip(tops).map(|(k, &top)| (top, k)));
        let is_top = |&k: &usize| tops[k] as usize == k;
        // With the largest subtree first, few updates are open at a time.
        let (mut sizes, mut heirs) = (vec![1; count + 1], vec![NONE; count + 1]);
        for top in (0..count).filter(is_top) {
            let (above, heir) = (parent(top), heirs[parent(top)] as usize);
            sizes[above] += sizes[top];
            if sizes.get(heir).is_none_or(|&most| sizes[top] > most) {
                heirs[above] = top as u32;
            }
        }
        let (mut ends, mut numbers) = (vec![0; count + 1], vec![NONE; count + 1]);
        let mut sequence = vec![0; sizes[count] - 1];
        ends[count] = sequence.len();
        for top in (0..count).rev().filter(is_top) {
            let above = parent(top);
            // A subtree ends at its root, and its other children come before that, last first.
            let number = if above < count && heirs[above] as usize == top {
                numbers[above] as usize + sizes[top] - sizes[above]
            } else {
                ends[above] -= sizes[top];
                ends[above] + sizes[top] - 1
            };
            (numbers[top], ends[top], sequence[number]) = (number as u32, number, top);
        }
        for &top in &sequence {
            let first = self.order.len();
            members.major(top).iter().for_each(|&k| self.order.extend(groups.major(k as usize)));
            self.fronts.push(Front {
                first: first as u32,
                pivots: (self.order.len() - first) as u32,
                height: rows.major(top).len() as u32,
                parent: numbers[parent(top)],
                is_leaf: sizes[top] == 1,
                is_first_child: heirs[parent(top)] as usize == top,
                ..Front::default()
            });
        }
        self.pivots = self.order.len();
        self.order.extend((count..groups.majors()).flat_map(|k| groups.major(k)));
        self.order.extend(groups.width() as u32..rows.width() as u32);
        let mut position = vec![0; self.order.len()];
        (0..).zip(&self.order).for_each(|(k, &var)| position[var as usize] = k);
        for (front, &top) in self.fronts.iter_mut().zip(&sequence) {
            let (pivots, height) = (front.pivots as usize, front.height as usize);
            (front.rows, front.panel) = (self.rows.len(), self.factor_size);
            self.rows.extend(rows.major(top).iter().map(|&var| position[var as usize]));
            self.rows[front.rows..].sort_unstable();
            self.factor_size += pivots * (pivots + height);
            self.largest = self.largest.max(pivots + height);
            let work = front_work(pivots, height);
            self.work += work;
            self.large_work += if pivots * (pivots + height) > LARGE_PANEL { work } else { 0.0 };
        }
        self.fronts.push(Front {
            rows: self.rows.len(),
            panel: self.factor_size,
            ..Front::default()
        });
        position
    }

    /// The place of a position among a front's pivots and rows.
    fn place_in(&self, front: &Front, position: u32) -> u32 {
        match position - front.first {
            place if place < front.pivots => place,
            _ => front.pivots + self.rows_of(front).partition_point(|&row| row < position) as u32,
        }
    }

    fn place_entries(&mut self, entries: &[(u32, u32)], position: &[u32]) {
        let mut owner = Vec::with_capacity(self.pivots);
        (0..).zip(self.all()).for_each(|(k, front)| owner.extend((0..front.pivots).map(|_| k)));
        let ends = |&(a, b): &(u32, u32)| {
            let (a, b) = (position[a as usize], position[b as usize]);
            (a.min(b), a.max(b))
        };
        let owned = (0..).zip(entries).filter_map(|(k, entry)| {
            owner.get(ends(entry).0 as usize).map(|&front: &u32| (front, k))
        });
        let by_front = Pattern::grouped(self.fronts.len(), entries.len(), owned);
        for (k, entry) in by_front.entries() {
            let (front, (column, row)) = (self.fronts[k], ends(&entries[entry]));
            let column = (column - front.first).wrapping_mul(front.pivots + front.height);
            // A panel so large that this wraps is refused before any use.
            self.targets.push(column.wrapping_add(self.place_in(&front, row)));
            self.entries.push(entry as u32);
        }
        (0..).zip(&mut self.fronts).for_each(|(k, front)| front.entries = by_front.span(k).start);
    }

    /// An update is opened once the front's first child is done, and closed with the front. With a
    /// stack for each parity of depth, the latest to be opened is the first to be closed.
    fn place_updates(&mut self) {
        for k in (0..self.all().len()).rev() {
            let parent = self.fronts.get(self.fronts[k].parent as usize);
            self.fronts[k].parity = parent.is_some_and(|parent| !parent.parity);
        }
        let mut tops = [0; 2];
        for k in 0..self.all().len() {
            let front = self.fronts[k];
            if let Some(&parent) = self.fronts.get(front.parent as usize) {
                for place in front.rows..front.rows + front.height as usize {
                    self.places.push(self.place_in(&parent, self.rows[place]));
                }
                if front.is_first_child {
                    let top = &mut tops[usize::from(parent.parity)];
                    self.fronts[front.parent as usize].update = *top;
                    *top += triangle(parent.height as usize);
                    self.stack_size = self.stack_size.max(*top);
                }
            } else {
                self.places.extend(0..front.height);
                self.schur_size += triangle(front.height as usize);
            }
            if !front.is_leaf {
                tops[usize::from(front.parity)] = front.update;
            }
        }
    }
}

fn front_work(pivots: usize, height: usize) -> f64 {
    let (w, r) = (pivots as f64, height as f64);
    let products = w * (r * r + w * r + w * w / 3.0) / 2.0;
    FRONT_WORK + r * r + ENTRY_WORK * w * (r + w / 2.0) + DENSE_WORK * products
}

impl Elimination {
    fn new(neighbours: &Pattern, weak: &[bool], rule: Rule, stop: &Stop) -> Result<Self> {
        let groups = order(neighbours, weak, rule, stop)?;
        let (count, all) = (groups.majors(), neighbours.width());
        let mut group_of = vec![NONE; all];
        groups.entries().for_each(|(group, var)| group_of[var] = group as u32);
        let (mut rows, mut parents) = (Pattern::empty(all), Vec::with_capacity(count));
        let (mut seen, mut found) = (vec![NONE; all], Vec::new());
        let (mut child, mut sibling) = (vec![NONE; count], vec![NONE; count]);
        for group in 0..count as u32 {
            stop.check()?;
            let own =
                groups.major(group as usize).iter().map(|&var| neighbours.major(var as usize));
            let listed = |k: u32| Some(k as usize).filter(|_| k != NONE);
            let children =
                std::iter::successors(listed(child[group as usize]), |&k| listed(sibling[k]));
            for &var in own.chain(children.map(|k| rows.major(k))).flatten() {
                if group_of[var as usize] > group && seen[var as usize] != group {
                    seen[var as usize] = group;
                    found.push(var as usize);
                }
            }
            let parent = found.iter().map(|&var| group_of[var]).min().unwrap_or(NONE);
            if let Some(first) = child.get_mut(parent as usize) {
                sibling[group as usize] = std::mem::replace(first, group);
            }
            parents.push(parent);
            rows.push_major(found.drain(..));
        }
        Ok(Self { groups, rows, parents })
    }

    fn shape(&self, group: usize) -> (usize, usize) {
        (self.groups.major(group).len(), self.rows.major(group).len())
    }

    fn work(&self) -> f64 {
        (0..self.parents.len()).map(|k| self.shape(k)).map(|(w, r)| front_work(w, r)).sum()
    }

    /// How many groups the node should eliminate itself. A few last pivots, such as a budget's row,
    /// can make a sparse Schur complement dense. They are better left to the parent, unless all the
    /// siblings' together would outnumber the border.
    fn undelayed(&self, siblings: usize) -> usize {
        let (count, border) = (self.parents.len(), self.rows.width() - self.groups.width());
        let mut below = vec![0; count + 1];
        for (group, &parent) in self.parents.iter().enumerate() {
            below[count.min(parent as usize)] += triangle(self.shape(group).1);
        }
        if below[count] < LARGE_SCHUR {
            return count;
        }
        let (mut schur, mut delayed, mut best) = (below[count], 0, (below[count] / 2, count));
        for group in (1..count).rev() {
            let (pivots, height) = self.shape(group);
            (schur, delayed) = (schur + below[group] - triangle(height), delayed + pivots);
            if delayed * siblings > border {
                break;
            }
            best = best.min((schur + delayed * border / 4, group));
        }
        best.1
    }

    /// For each of the first `kept` groups, the last group of its front. A child joins its parent
    /// if the zeros that this stores cost less than passing on its update.
    fn amalgamated(&self, kept: usize) -> Vec<u32> {
        let links = (0..).zip(&self.parents[..kept]).map(|(child, &parent)| (parent, child));
        let children = Pattern::grouped(kept, kept, links.filter(|link| (link.0 as usize) < kept));
        let mut pivots: Vec<usize> = (0..kept).map(|group| self.shape(group).0).collect();
        let (mut tops, mut sorted) = (Vec::from_iter(0..kept as u32), Vec::new());
        for parent in 0..kept {
            sorted.extend(children.major(parent).iter().map(|&child| child as usize));
            sorted.sort_by_key(|&child| Reverse(self.shape(child).1));
            for child in sorted.drain(..) {
                let (own, height) = (self.shape(child).1, self.shape(parent).1);
                let apart = front_work(pivots[child], own) + front_work(pivots[parent], height);
                if front_work(pivots[child] + pivots[parent], height) <= apart {
                    (pivots[parent], tops[child]) = (pivots[parent] + pivots[child], parent as u32);
                }
            }
        }
        (0..kept).rev().for_each(|group| tops[group] = tops[tops[group] as usize]);
        tops
    }
}
