//! Reading what was written as a flat list of numbers, for a result or for another machine.

/// Each method gives None if too few numbers are left.
pub struct Reader<'a>(pub &'a [f64]);

impl<'a> Reader<'a> {
    pub fn take(&mut self, count: usize) -> Option<&'a [f64]> {
        self.0.split_off(..count)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[f64; N]> {
        self.take(N)?.try_into().ok()
    }

    pub fn count(&mut self) -> Option<usize> {
        Some(self.take(1)?[0] as usize)
    }

    /// A count, and then that many items of this width.
    pub fn list(&mut self, width: usize) -> Option<&'a [f64]> {
        let count = self.count()?;
        self.take(count.checked_mul(width)?)
    }
}
