// The commands that change an installation or its keys.
import { type Command, Option } from 'commander';
import { command } from '../../../shared/terminal/command.ts';
import { withServers, withSet, withSettings, withUser } from '../../../shared/terminal/flags.ts';
import { collect, duration } from '../../../shared/terminal/values.ts';

export function defineChangingCommands(program: Command): void {
  defineInstall(program);
  defineConfig(program);
  defineServiceControl(program);
  defineKeyCommands(program);
  defineUninstall(program);
}

function defineInstall(program: Command): void {
  const install = command(program, 'install', 'install or upgrade the launchd service', () => import('../install.ts'));
  withRestart(withSettings(install))
    .addOption(new Option('--run-as <user>', "the daemon's account (default: root, or as installed)").conflicts('user'))
    .option('--no-start', 'only write the files')
    .option('--no-links', 'do not link the command, its man page and its completion into /usr/local')
    .option('--connect', 'then point the anka CLI at the proxy, as `connect` does');
  forScripts(withStrict(install));
}

function defineConfig(program: Command): void {
  const config = command(program, 'config', 'show the settings in force, or change them', () => import('../config.ts'));
  withSet(config).option('--json', 'print JSON');

  const loadGet = async () => ({ run: (await import('../config.ts')).get });
  const get = command(config, 'get', 'print one setting', loadGet);
  withSet(get).argument('<NAME>');

  const loadSet = async () => ({ run: (await import('../config-set.ts')).set });
  const set = command(config, 'set', 'check, store and apply settings', loadSet);
  forScripts(withStrict(withRestart(set))).argument('<NAME=value...>');

  const loadUnset = async () => ({ run: (await import('../config-set.ts')).unset });
  const unset = command(config, 'unset', 'return settings to their defaults', loadUnset);
  forScripts(withRestart(unset)).argument('<NAME...>');
}

function defineServiceControl(program: Command): void {
  const control = (name: 'reload' | 'restart' | 'stop' | 'start', summary: string) =>
    command(program, name, summary, async () => ({ run: (await import('../service-control.ts'))[name] }));
  forScripts(withService(control('reload', 'try the settings file, and make the service read it again')));
  forScripts(withRestart(control('restart', 'restart the service at a quiet moment')));
  forScripts(withQuietMoment(withUser(control('stop', 'stop the service at a quiet moment, until the next boot'))));
  forScripts(withService(control('start', 'start the service')));
}

function defineKeyCommands(program: Command): void {
  const rotate = command(
    program,
    'rotate',
    'move the service to a new key, using ANKA_ROOT_TOKEN',
    () => import('../rotate.ts'),
  );
  forScripts(withNewKey(withRestart(rotate)));

  const enroll = command(
    program,
    'enroll',
    'make a key and register it, using ANKA_ROOT_TOKEN',
    () => import('../enroll.ts'),
  );
  withNewKey(withServers(enroll))
    .requiredOption('--out <file>', 'where to write the private key')
    .option('--resume', 'finish an enrolment that failed, with the key that is already in --out');
}

function defineUninstall(program: Command): void {
  const uninstall = command(program, 'uninstall', 'remove the launchd service', () => import('../uninstall.ts'));
  withQuietMoment(withUser(uninstall)).option('--purge', 'also delete the key, the settings and the logs');
  // `uninstall` takes every flag of `restart`, although it starts nothing.
  forScripts(uninstall).addOption(new Option('--wait <duration>').argParser(duration).hideHelp());
}

function withService(base: Command): Command {
  const wait = new Option('--wait <duration>', 'how long it may take to get ready').argParser(duration);
  return withUser(base).addOption(wait.default(30_000, '30s'));
}

const withRestart = (base: Command) => withQuietMoment(withService(base));

const withStrict = (base: Command) => base.option('--strict', 'refuse a name that is no setting, instead of warning');

function withQuietMoment(base: Command): Command {
  return base
    .option('--now', 'do not wait for pulls and pushes to end')
    .option('--max-wait <duration>', 'cut those that have not ended after this long', duration);
}

function forScripts(base: Command): Command {
  return base
    .option('--dry-run', 'try the change, and only print what it would do')
    .option('--json', 'print JSON: changed, ready, differences and warnings');
}

function withNewKey(base: Command): Command {
  return base
    .requiredOption('--id <id>', "the new key's id")
    .requiredOption('--ttl <duration>', 'how long the key is valid, such as 90d', duration)
    .option('--group <group>', 'a permission group; may be repeated', collect);
}
