import type { Command } from 'commander';
import { localUrl } from '../../shared/net/addresses.ts';
import { withUser } from '../../shared/terminal/flags.ts';
import { EXIT, installation, sourcesOf } from '../../shared/terminal/inputs.ts';
import { complain, print, say, takeWarnings, warn } from '../../shared/terminal/output.ts';
import { command } from '../../shared/terminal/program.ts';
import { printableJson } from '../../shared/text.ts';
import {
  type ConnectionResult,
  connectAccounts,
  disconnectAccounts,
  type FoundProxy,
  findProxy,
} from '../anka-cli/connections.ts';

interface Options {
  user?: boolean;
  dryRun?: boolean;
  json?: boolean;
}

export function defineConnect(program: Command): void {
  const commands = [
    command(program, 'connect', "make the proxy the anka CLI's default registry", connect),
    command(program, 'disconnect', "remove the proxy from the anka CLI's registries", disconnect),
  ];
  for (const each of commands) {
    withUser(each)
      .argument('[account...]', "whose CLI (default: yours, and under sudo root's too)")
      .option('--dry-run', 'only print what it would do')
      .option('--json', 'print JSON: changed, ready, differences and warnings');
  }
}

async function connect(options: Options, accounts: string[]): Promise<number> {
  const proxy = await proxyFor(options);
  const result = await connectAccounts(accounts, proxy, options.dryRun);
  if (options.dryRun && !proxy.health && !proxy.isGuessed)
    warn('the proxy is not running, so this dry run goes by its settings');
  const done = `Connected: \`anka registry list\` works through ${localUrl(proxy.listener)}.`;
  return finish(options, proxy, result, done);
}

async function disconnect(options: Options, accounts: string[]): Promise<number> {
  const proxy = await proxyFor(options);
  const result = await disconnectAccounts(accounts, proxy, options.dryRun);
  return finish(options, proxy, result, 'Disconnected.');
}

const proxyFor = (options: Options) => findProxy(sourcesOf(options), installation(options));

function finish(options: Options, { health }: FoundProxy, result: ConnectionResult, done: string): number {
  const { changed, differences, warnings, problem } = result;
  for (const warning of warnings) warn(warning);
  if (options.json) {
    const ready = health?.ready ?? false;
    print(printableJson({ changed, ready, differences, warnings: takeWarnings(), error: problem?.message }));
  } else {
    for (const difference of differences) say(`  ${difference}`);
    const summary = options.dryRun ? 'This is a dry run. Nothing was changed.' : done;
    if (!problem) say(changed ? summary : 'Nothing to change.');
  }
  if (problem) complain(problem);
  return problem ? EXIT.failed : EXIT.ok;
}
