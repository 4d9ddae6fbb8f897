import { uninstall } from '../launchd/install.ts';
import { LaunchdJob, runLaunchctl } from '../launchd/launchctl.ts';
import { EXIT, layoutFor, print } from './shared.ts';

export async function run({ user, purge = false }: { user?: boolean; purge?: boolean }): Promise<number> {
  const layout = layoutFor(user);
  if (!user && process.getuid?.() !== 0)
    throw new Error('removing the LaunchDaemon needs root; use sudo, or --user for a LaunchAgent');
  const removed = await uninstall(layout, new LaunchdJob(layout, runLaunchctl), purge);
  for (const path of removed) print(`Removed ${path}`);
  if (removed.length === 0) print(`No Launch${user ? 'Agent' : 'Daemon'} is installed.`);
  else if (!purge) print(`Kept the key and the settings in ${layout.secrets}; --purge deletes them.`);
  return EXIT.ok;
}
