//! Copies that allocate nothing.

/// Implements `Clone` for a struct with these fields. The derived `clone_from` would not reuse
/// their memory.
macro_rules! reusing_clone {
    ($name:ident: $($field:ident),+) => {
        impl Clone for $name {
            fn clone(&self) -> Self {
                Self { $($field: self.$field.clone()),+ }
            }

            fn clone_from(&mut self, other: &Self) {
                $(self.$field.clone_from(&other.$field);)+
            }
        }
    };
}
pub(crate) use reusing_clone;
