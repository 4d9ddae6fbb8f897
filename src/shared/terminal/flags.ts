// The flags that several commands have, and the parsers of their values.

import { type Command, InvalidArgumentError } from 'commander';
import { messageOf } from '../failure.ts';
import { parseDuration } from '../units.ts';
import { warn } from './output.ts';

function withConfig(base: Command): Command {
  return withUser(base).option('--config <file>', 'a file of NAME=value settings (default: the installed one)');
}

export function withUser(base: Command): Command {
  if (base.options.some(({ long }) => long === '--user')) return base;
  return base.option('--user', "this account's LaunchAgent instead of the LaunchDaemon");
}

export function withSet(base: Command): Command {
  return withConfig(base).option('--set <NAME=value>', 'any setting; may be repeated', collect);
}

/** A repeated flag does not add up, and an empty one removes nothing. People expect both, so they are warned. */
function settingFlag(base: Command, flags: string, meaning: string, setting: string): Command {
  const [flag] = flags.split(' ');
  return base.option(flags, `${meaning} (${setting})`, (value: string, earlier?: string) => {
    if (!value.trim())
      warn(`an empty ${flag} is ignored; to remove the setting, run \`anka-auth-proxy config unset ${setting}\``);
    const several = setting.endsWith('_URL') ? `; list several in one, as in ${flag} URL1,URL2` : '';
    if (earlier !== undefined) warn(`only the last ${flag} counts${several}`);
    return value;
  });
}

export function withServers(base: Command): Command {
  settingFlag(withSet(base), '--registry <urls>', 'the real registry', 'ANKA_PROXY_REGISTRY_URL');
  return settingFlag(base, '--controller <urls>', 'the real controller', 'ANKA_PROXY_CONTROLLER_URL');
}

export function withSettings(base: Command): Command {
  settingFlag(withServers(base), '--key-id <id>', "the UAK's id", 'ANKA_API_KEY_ID');
  return settingFlag(base, '--key-file <file>', "the UAK's private key", 'ANKA_API_KEY_FILE');
}

export function duration(text: string): number {
  try {
    return parseDuration(text);
  } catch (error) {
    throw new InvalidArgumentError(`It ${messageOf(error)}.`);
  }
}

export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}
