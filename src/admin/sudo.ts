// Only root can change a LaunchDaemon, so advice about one has to say `sudo`.
import type { Layout } from '../shared/installation/layout.ts';

const CHANGING_COMMAND = /`(?=anka-auth-proxy (install|uninstall|start|stop|restart|reload|rotate|config set)\b)/g;

export const needsSudo = (layout: Layout | undefined): boolean => layout?.kind === 'daemon';

/** Puts `sudo` before each quoted command in a remedy that needs it for this installation. */
export function withSudo(layout: Layout | undefined, remedy: string): string {
  return needsSudo(layout) ? remedy.replace(CHANGING_COMMAND, '`sudo ') : remedy;
}

export const sudoFor = (layout: Layout): string => (needsSudo(layout) ? 'sudo ' : '');
