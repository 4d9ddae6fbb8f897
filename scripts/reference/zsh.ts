// Completion for zsh: one function for each command. The file works both in `fpath` and when it is sourced.
import { shellWord } from '../../src/shared/text.ts';
import { everyCommandIn, type Flag, type Operand, type Outline, SETTINGS, type Value } from './outline.ts';

const PREFIX = '_anka-auth-proxy';

const functionOf = ({ path }: Outline) => [PREFIX, ...path].join('_');

/** `_arguments` and `_describe` give these characters a meaning. */
const literal = (text: string) => text.replace(/[\\:[\]]/g, '\\$&');

const described = (name: string, meaning: string) => shellWord(`${name}:${meaning}`);

export function zshCompletion(program: Outline): string {
  const commands = everyCommandIn(program);
  const parents = commands.filter((command) => command.commands.length > 0);
  return `#compdef ${program.name}

${commands.map(commandFunction).join('\n')}
${parents.map(commandList).join('\n')}
# The words after \`help\` name a command, as they do after the program's name.
${PREFIX}__help() {
  local list=\${(j:_:)words[2,CURRENT-1]}
  list=${PREFIX}\${list:+_$list}__commands
  (( $+functions[$list] )) && $list
}

${PREFIX}__settings() {
  local -a settings=(
    ${SETTINGS.map(({ name, meaning }) => described(name, meaning)).join('\n    ')}
  )
  _describe -t settings setting settings "$@"
}

${PREFIX}__assignment() {
  local name=\${PREFIX%%=*}
  if ! compset -P 1 '*='; then
    ${PREFIX}__settings -S =
    return
  fi
  case $name in
    ${SETTINGS.flatMap(valueCase).join('\n    ')}
  esac
}

if [[ $funcstack[1] == ${PREFIX} ]]; then
  ${PREFIX} "$@"
else
  compdef ${PREFIX} ${program.name}
fi
`;
}

function commandFunction(command: Outline): string {
  const { flags, operand, commands } = command;
  const specs = [...flags.flatMap(flagSpecs), ...(operand ? [operandSpec(operand)] : [])];
  const call = (...more: string[]) => ['_arguments -s -S', ...[...specs, ...more].map(shellWord)].join(' \\\n    ');
  if (commands.length === 0) return `${functionOf(command)}() {\n  ${call()}\n}\n`;

  return `${functionOf(command)}() {
  local context state state_descr line
  local -A opt_args
  ${call(`(-): :${functionOf(command)}__commands`, '(-)*:: :->command')} && return
  [[ $state == command ]] || return
  case $words[1] in
    ${commands.map((each) => `${each.name}) ${functionOf(each)} ;;`).join('\n    ')}
    *) return 1 ;;
  esac
}
`;
}

function commandList(parent: Outline): string {
  return `${functionOf(parent)}__commands() {
  local -a names=(
    ${parent.commands.map(({ name, summary }) => described(name, summary)).join('\n    ')}
  )
  _describe -t commands command names
}
`;
}

function flagSpecs({ names, meaning, isRepeatable, value }: Flag): string[] {
  const occurrence = isRepeatable ? '*' : `(${names.join(' ')})`;
  return names.map((name) => {
    if (!value) return `${occurrence}${name}[${literal(meaning)}]`;
    // These let the value follow in the same word too.
    const joiner = name.startsWith('--') ? '=' : '+';
    return `${occurrence}${name}${joiner}[${literal(meaning)}]${valueSpec(value)}`;
  });
}

function operandSpec(operand: Operand): string {
  return `${operand.isRepeatable ? '*' : ''}${valueSpec(operand)}`;
}

function valueSpec({ placeholder, kind, choices }: Value): string {
  const actions = {
    text: ' ',
    choice: `(${choices.join(' ')})`,
    file: '_files',
    account: '_users',
    setting: `{${PREFIX}__settings}`,
    assignment: `${PREFIX}__assignment`,
    command: `${PREFIX}__help`,
  };
  return `:${literal(placeholder)}:${actions[kind]}`;
}

function valueCase({ name, choices, isList, isPath }: (typeof SETTINGS)[number]): string[] {
  if (isPath) return [`${name}) _files ;;`];
  return choices ? [`${name}) _values ${isList ? '-s , ' : ''}value ${choices.join(' ')} ;;`] : [];
}
