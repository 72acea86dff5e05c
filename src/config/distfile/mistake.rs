//! What can be wrong in a distfile, and how to mend it.

use crate::job::{BreError, HookKind, HostNameError, Mistake, OptionError, UnknownOption};
use crate::model::{Bytes, shown};

/// In the order of the stages that find them: tokens, grammar, variables, rules.
#[derive(Debug, thiserror::Error)]
pub enum DistfileMistake {
    #[error("a typographic quote")]
    TypographicQuote,
    #[error("a typographic dash or arrow")]
    TypographicDash,
    #[error("this string is never closed")]
    UnclosedString,
    #[error("a single quote")]
    SingleQuote,
    #[error("a ; with no command before it")]
    StraySemicolon,
    #[error("a : after the host")]
    ColonAfterHost,
    #[error("only names go within ( )")]
    NotANameInList,
    #[error("this ( is never closed")]
    UnclosedList,
    #[error("a name in quotes")]
    QuotedName,
    #[error("expected {wanted} here")]
    Expected { wanted: &'static str },
    #[error("missing ; to end this {keyword}")]
    ExtraName { keyword: &'static str },
    #[error("missing ; to end this {keyword}")]
    MissingSemicolon { keyword: &'static str },
    #[error("expected a command in double quotes")]
    MissingCommand(HookKind),
    #[error("unknown option -{}", shown(std::slice::from_ref(.0)))]
    UnknownLetter(u8),
    #[error("{}", .0.complaint())]
    UnknownOption(UnknownOption),
    #[error(transparent)]
    BadOption(OptionError),
    #[error("expected ->, <-> or :: after the sources")]
    MissingArrow,
    #[error("expected ->, <-> or :: after the sources")]
    ArrowInName,
    #[error("expected ->, <-> or :: after the sources")]
    SourcesWithoutList,
    #[error("{keyword} belongs to no rule")]
    CommandWithoutRule { keyword: &'static str },
    #[error("expected the name of a file in double quotes")]
    UnquotedInclude,
    #[error("unknown command {word}")]
    UnknownCommand { word: Bytes, nearest: &'static str },
    #[error("the distfile expands to more than 1 GiB of names")]
    TooLarge,
    #[error("no variable name after $")]
    MissingVariableName,
    #[error("this ${{ is never closed")]
    UnclosedVariable,
    #[error("only groups go in this file")]
    RuleAmongGroups,
    #[error("{0} is defined twice")]
    DefinedTwice(Bytes),
    #[error("{0} is defined in terms of itself")]
    CircularVariable(Bytes),
    #[error("variables are nested more than {limit} deep")]
    NestedTooDeep { limit: usize },
    #[error("undefined variable {name}")]
    UndefinedVariable { name: Bytes },
    #[error("undefined variable {name}")]
    MistypedVariable { name: Bytes, nearest: String },
    /// `$HOSTS` is the variable `H` and the letters `OSTS`.
    #[error("undefined variable {name}")]
    UnbracedVariable { name: Bytes, meant: Bytes },
    #[error("a label cannot be a variable")]
    VariableAsLabel,
    #[error("a :: rule has one time stamp file")]
    NotOneStamp,
    #[error("an install has one destination")]
    SeveralDestinations,
    #[error(transparent)]
    BadHost(HostNameError),
    #[error(transparent)]
    BadExpression(BreError),
}

impl Mistake for DistfileMistake {
    fn hint(&self) -> Option<String> {
        Some(match self {
            Self::TypographicQuote => {
                "use the plain quote \", or put a backslash before it in a name".into()
            }
            Self::TypographicDash => {
                "use the plain hyphen -, or put a backslash before it in a name".into()
            }
            Self::UnclosedString => "end it with a plain quote \"".into(),
            Self::SingleQuote => "a command goes in double quotes; \
                 in a name, a backslash quotes a character"
                .into(),
            Self::StraySemicolon => "only commands, such as install, end in ;".into(),
            Self::ColonAfterHost => {
                "the destination goes in a command: install DESTINATION ;".into()
            }
            Self::NotANameInList => "a ) may be missing before this; \
                 in a name, put a backslash before the character"
                .into(),
            Self::UnclosedList => "end the list with )".into(),
            Self::QuotedName => {
                "quotes are for commands; in a name, put a backslash before a space".into()
            }
            Self::ExtraName { .. } => {
                "end the command with ; or, for several names, put them within ( ); \
                 options go first"
                    .into()
            }
            Self::MissingSemicolon { .. } => "every command ends in ;".into(),
            Self::MissingCommand(kind) => format!("write {} \"command\" ;", kind.keyword()),
            Self::UnknownLetter(_) => "named options start with -o, as in -oremove".into(),
            Self::UnknownOption(unknown) => unknown.hint(),
            Self::ArrowInName => "put a space before the arrow".into(),
            Self::SourcesWithoutList => "several names go within ( )".into(),
            Self::CommandWithoutRule { .. } => "commands follow SOURCES -> HOSTS".into(),
            Self::UnquotedInclude => "write include \"FILE\"".into(),
            Self::UnknownCommand { nearest, .. } => format!("did you mean {nearest}?"),
            Self::MissingVariableName => "write \\$ for the character".into(),
            Self::UnclosedVariable => "end the variable's name with }".into(),
            Self::RuleAmongGroups => "write name = ( host host )".into(),
            Self::DefinedTwice(_) => {
                "give the second list another name, and join them with +".into()
            }
            Self::UndefinedVariable { name } => format!("define it above, or with -d {name}=value"),
            Self::MistypedVariable { nearest, .. } => format!("did you mean {nearest}?"),
            Self::UnbracedVariable { meant, .. } => {
                format!("a name of several letters needs braces: ${{{meant}}}")
            }
            Self::VariableAsLabel => "a colon ends a name; write \\: for the character".into(),
            Self::SeveralDestinations => "give each destination an install of its own".into(),
            Self::BadExpression(_) => {
                "the distfile takes off one backslash, so \\( is written \\\\\\(".into()
            }
            _ => return None,
        })
    }
}
