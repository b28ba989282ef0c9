//! Enums whose variants appear in logs and metrics.

/// Declares an enum, with each variant's name and a second text beside it. The last line names that
/// text's getter.
///
/// ```text
/// str_enum! {
///     pub enum Tier { Memory "memory" "in RAM", Disk "disk" "on disk", }
///     pub fn description;
/// }
/// ```
macro_rules! str_enum {
    (
        $(#[$about:meta])* pub enum $kind:ident { $($variant:ident $name:literal $text:literal,)+ }
        $(#[$about_text:meta])* $visibility:vis fn $getter:ident;
    ) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $kind {
            $($variant,)+
        }

        impl $kind {
            pub const ALL: &[Self] = &[$(Self::$variant,)+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }

            $(#[$about_text])*
            $visibility fn $getter(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)+
                }
            }
        }
    };
}

pub(crate) use str_enum;
