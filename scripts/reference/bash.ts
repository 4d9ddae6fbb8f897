// Completion for bash. It needs neither the bash-completion package nor anything newer than the 3.2 of macOS.
import { shellWord } from '../../src/shared/text.ts';
import { everyCommandIn, type Outline, SETTINGS, type Value } from './outline.ts';

const PREFIX = '_anka_auth_proxy';

type Row = [key: string, answer: string];

export function bashCompletion(program: Outline): string {
  const commands = everyCommandIn(program);
  const parents = commands.filter((command) => command.commands.length > 0);
  const tables = [
    table('commands', parents.map(commandRow)),
    table('flags', commands.map(flagRow)),
    table('takes', [...commands.flatMap(valueRows), ...SETTINGS.flatMap(settingRow)]),
  ];
  return `# Completion of ${program.name}, for bash 3.2 and later.

${tables.join('\n')}
${PREFIX}_settings() {
  echo ${SETTINGS.map(({ name }) => name).join(' ')}
}
${LOGIC}
complete -o default -o nospace -F ${PREFIX} ${program.name}
`;
}

/** A function that looks its argument up. Bash 3.2 has no associative arrays. */
function table(name: string, rows: Row[]): string {
  const cases = rows.map(([key, answer]) => `    ${shellWord(key)}) echo ${shellWord(answer)} ;;\n`);
  return `${PREFIX}_${name}() {\n  case $1 in\n${cases.join('')}  esac\n}\n`;
}

const keyOf = ({ path }: Outline) => `/${path.map((name) => `${name}/`).join('')}`;

const commandRow = (command: Outline): Row => [keyOf(command), command.commands.map(({ name }) => name).join(' ')];

const flagRow = (command: Outline): Row => [keyOf(command), command.flags.flatMap(({ names }) => names).join(' ')];

/** What each flag of a command takes, and under the command's own key what its operand is. */
function valueRows(command: Outline): Row[] {
  const row = (name: string, { kind, choices }: Value): Row => [keyOf(command) + name, [kind, ...choices].join(' ')];
  const ofFlags = command.flags.flatMap(({ names, value }) => (value ? names.map((name) => row(name, value)) : []));
  return command.operand ? [...ofFlags, row('', command.operand)] : ofFlags;
}

function settingRow({ name, choices, isList, isPath }: (typeof SETTINGS)[number]): Row[] {
  if (isPath) return [[name, 'file']];
  return choices ? [[name, [isList ? 'list' : 'choice', ...choices].join(' ')]] : [];
}

const LOGIC = `
# Sets \`words\` to the line up to the cursor. From version 4, bash also splits COMP_WORDS at = and :.
${PREFIX}_words() {
  local rest=\${COMP_LINE:0:COMP_POINT} last=-1 index length
  for ((index = 0; index <= COMP_CWORD; index++)); do
    if [[ $index == 0 || $rest == [[:space:]]* ]]; then
      rest=\${rest#"\${rest%%[![:space:]]*}"}
      last=$((last + 1))
      words[last]=
    fi
    length=\${#COMP_WORDS[index]}
    words[last]=\${words[last]}\${rest:0:length}
    rest=\${rest:length}
  done
}

# Offers those of the words $2 that start with \`typed\`, each followed by $1.
${PREFIX}_offer() {
  local before=\${current%"$typed"} word
  # Readline replaces only what follows the last =.
  [[ $COMP_WORDBREAKS == *=* ]] && before=\${before##*=}
  for word in $2; do
    [[ $word == "$typed"* ]] && COMPREPLY+=("$before$word$1")
  done
}

# Completes \`typed\` as a value of the kind $1, whose choices follow.
${PREFIX}_value() {
  case \${1-} in
    choice) ${PREFIX}_offer ' ' "\${*:2}" ;;
    list)
      typed=\${typed##*,}
      ${PREFIX}_offer '' "\${*:2}"
      ;;
    file) wants_file=true ;;
    account) ${PREFIX}_offer ' ' "$(compgen -u -- "$typed")" ;;
    setting) ${PREFIX}_offer ' ' "$(${PREFIX}_settings)" ;;
    assignment)
      local name=\${typed%%=*}
      if [[ $name == "$typed" ]]; then
        ${PREFIX}_offer = "$(${PREFIX}_settings)"
      else
        typed=\${typed#*=}
        ${PREFIX}_value $(${PREFIX}_takes "$name")
      fi
      ;;
  esac
}

${PREFIX}() {
  local IFS=$' \\t\\n' words=() word command=/ takes= is_help=false wants_file=false
  ${PREFIX}_words
  local current=\${words[\${#words[@]} - 1]}
  local typed=$current
  COMPREPLY=()

  local index
  for ((index = 1; index < \${#words[@]} - 1; index++)); do
    word=\${words[index]}
    if [[ $takes ]]; then
      takes=
    elif [[ $word == -* ]]; then
      takes=$(${PREFIX}_takes "$command$word")
    elif [[ $command$word == /help ]]; then
      is_help=true
    elif [[ " $(${PREFIX}_commands "$command") " == *" $word "* ]]; then
      command=$command$word/
    fi
  done

  if $is_help; then
    ${PREFIX}_offer ' ' "$(${PREFIX}_commands "$command")"
  elif [[ $takes ]]; then
    ${PREFIX}_value $takes
  elif [[ $current == --*=* ]]; then
    typed=\${current#*=}
    ${PREFIX}_value $(${PREFIX}_takes "$command\${current%%=*}")
  else
    ${PREFIX}_offer ' ' "$(${PREFIX}_commands "$command")"
    ${PREFIX}_value $(${PREFIX}_takes "$command")
    typed=$current
    [[ \${#COMPREPLY[@]} == 0 ]] && ${PREFIX}_offer ' ' "$(${PREFIX}_flags "$command")"
  fi

  # With no reply, readline completes the name of a file. Bash 3.2 cannot turn that off, so it gets the word back.
  if $wants_file; then
    compopt +o nospace 2>/dev/null
  elif [[ \${#COMPREPLY[@]} == 0 ]]; then
    compopt +o default 2>/dev/null || COMPREPLY=("\${2-}")
  fi
  return 0
}
`;
