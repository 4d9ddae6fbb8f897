// The commands and settings as plain data, from which the completions and the man page are written.
import type { Argument, Command, Option } from 'commander';
import { definitionOf, NAMES } from '../../src/shared/settings/definitions.ts';
import { collect } from '../../src/shared/terminal/flags.ts';

export type ValueKind = 'text' | 'choice' | 'file' | 'account' | 'setting' | 'assignment' | 'command';

/** What a flag or a command takes. */
export interface Value {
  /** As the help shows it, without brackets. */
  placeholder: string;
  kind: ValueKind;
  choices: readonly string[];
}

export interface Flag {
  /** The short one first. */
  names: string[];
  meaning: string;
  isRepeatable: boolean;
  value?: Value;
}

export interface Operand extends Value {
  meaning: string;
  isRepeatable: boolean;
}

export interface Outline {
  name: string;
  /** The words that lead to it, after the program's name. */
  path: string[];
  summary: string;
  usage: string;
  flags: Flag[];
  operand?: Operand;
  commands: Outline[];
}

/** A placeholder that is not listed here stands for text that cannot be completed. */
const KIND_OF_PLACEHOLDER: Record<string, ValueKind> = {
  file: 'file',
  user: 'account',
  account: 'account',
  NAME: 'setting',
  'NAME=value': 'assignment',
  command: 'command',
};

export const SETTINGS = NAMES.map((name) => ({ name, ...definitionOf(name) }));

export function outlineOf(command: Command, path: string[] = []): Outline {
  const help = command.createHelp();
  const [argument] = command.registeredArguments;
  return {
    name: command.name(),
    path,
    summary: command.description(),
    usage: help.commandUsage(command),
    flags: help.visibleOptions(command).map((option) => flagOf(option, help.optionDescription(option))),
    operand: argument && operandOf(argument, help.argumentDescription(argument)),
    commands: help.visibleCommands(command).map((each) => outlineOf(each, [...path, each.name()])),
  };
}

/** A command and all below it. */
export const everyCommandIn = (outline: Outline): Outline[] => [outline, ...outline.commands.flatMap(everyCommandIn)];

function flagOf({ short, long, flags, parseArg, argChoices }: Option, meaning: string): Flag {
  const placeholder = /<(.*)>/.exec(flags)?.[1];
  return {
    names: [short, long].filter((name) => name !== undefined),
    meaning,
    isRepeatable: Object.is(parseArg, collect),
    value: placeholder ? valueFor(placeholder, argChoices) : undefined,
  };
}

function operandOf(argument: Argument, meaning: string): Operand {
  return { ...valueFor(argument.name(), argument.argChoices), meaning, isRepeatable: argument.variadic };
}

function valueFor(placeholder: string, choices?: string[]): Value {
  const kind = choices ? 'choice' : (KIND_OF_PLACEHOLDER[placeholder] ?? 'text');
  return { placeholder, kind, choices: choices ?? [] };
}
