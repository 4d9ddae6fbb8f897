import type { Command } from 'commander';
import { type Layout, layoutAround } from '../installation/layout.ts';
import { serviceAccountOf } from '../installation/service-account.ts';
import { refuseDebugger } from '../os/no-debugger.ts';
import { absolute } from '../os/paths.ts';
import { actAsRootAgain, confineTo, isWritableByServiceAccount } from '../os/rights.ts';
import { installation, layoutFor } from './inputs.ts';

type Run = (options: never, operands: string[]) => Promise<number>;

/** Every command is made here. Its code is loaded only when it runs, which keeps `serve` small and quick to start. */
export function command(parent: Command, name: string, summary: string, load: () => Promise<{ run: Run }>): Command {
  const made = parent.command(name).description(summary);
  return made.action(async () => {
    await refuseDebugger();
    const { run } = await load();
    const options = made.optsWithGlobals();
    await confineRoot(made.name(), options);
    process.exitCode = await run(options as never, made.args);
  });
}

/** These use nothing of an installation. */
const SELF_CONTAINED = ['demo', 'completion'];

/**
 * Makes root act as the service's account (see system/rights.ts). Root keeps its rights only for a self-contained
 * command, and for a `--config` file that the account cannot write.
 */
async function confineRoot(name: string, { user, config }: { user?: boolean; config?: string }): Promise<void> {
  if (SELF_CONTAINED.includes(name) || process.getuid?.() !== 0) return;
  const isInstaller = name === 'install' || name === 'uninstall';
  const named: Layout | undefined = config ? layoutAround(absolute(config)) : undefined;
  const layout = user || isInstaller ? layoutFor(user) : (named ?? installation());
  const account = layout && (await serviceAccountOf(layout));
  if (!account) return;
  // These are loaded when they are needed, and by then the account may not be able to read the program.
  await Promise.all([import('../auth/keystore.ts'), import('./pretty-log.ts')]);
  confineTo(account);
  if (config && !isInstaller && !isWritableByServiceAccount(config)) actAsRootAgain();
}
