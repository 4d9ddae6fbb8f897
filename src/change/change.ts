// The one way to change an installed service: check, prove, say, wait, apply, confirm, and otherwise go back.
import { type Layout, readNotice } from '../config/layout.ts';
import { changesNeedingRestart, listenersOf } from '../config/settings.ts';
import { SettingsReader } from '../config/sources.ts';
import { type Address, listenAddress } from '../config/values.ts';
import { messageOf } from '../failure.ts';
import { LaunchdJob, NoLaunchd } from '../launchd/launchctl.ts';
import { localUrl } from '../net/addresses.ts';
import { type Health, isServing } from '../ops/health.ts';
import { readHealth } from '../ops/health-client.ts';
import { release } from '../system/rights.ts';
import { confineToServiceOf } from '../system/service-account.ts';
import { entryAt, makeFolders, remove, rename } from './files.ts';
import { type Plan, planChange, type Wish } from './plan.ts';
import { prove } from './proof.ts';
import { confirm, isOldRelease, unlessReloaded, unlessServing, unlessStartedSince, untilQuiet } from './running.ts';
import { keepsJob, stage } from './stage.ts';
import { type Journal, Transaction } from './transaction.ts';

export interface Manner {
  /** `never` only writes files. `if needed` leaves a stopped service stopped, unless a program is installed. */
  restart: 'never' | 'if needed' | 'always';
  /** Do not wait for a quiet moment. */
  now?: boolean;
  /** How long the service may take to show the change. */
  waitMs: number;
  say(line: string): void;
  warn(line: string): void;
  onBusy(health: Health, waitedMs: number): void;
}

export interface Outcome {
  plan: Plan;
  action?: Journal['action'];
  /** In launchd, after a restart. */
  target?: string;
  health?: Health;
}

interface Running {
  ops: Address;
  health: Health;
}

/** `wish` is asked once the installation is whole, and no other change can run. */
export async function change(layout: Layout, manner: Manner, wish: () => Promise<Wish> | Wish): Promise<Outcome> {
  const transaction = new Transaction(layout);
  try {
    return await new Change(layout, manner, transaction).run(wish);
  } finally {
    transaction.unlock();
  }
}

/** Where the installed service answers. The notice has the address that it was started on, the file perhaps a later one. */
export async function findRunning(layout: Layout): Promise<Running | undefined> {
  const { opsListen } = readNotice(layout);
  const stated = new SettingsReader({ env: {}, file: layout.settings }).get('ANKA_PROXY_OPS_LISTEN');
  for (const ops of opsListen ? [listenAddress(opsListen), stated] : [stated]) {
    const health = await readHealth(ops).catch(() => undefined);
    if (health) return { ops, health };
  }
  return undefined;
}

class Change {
  readonly #layout: Layout;
  readonly #manner: Manner;
  readonly #transaction: Transaction;
  readonly #job: LaunchdJob;

  constructor(layout: Layout, manner: Manner, transaction: Transaction) {
    this.#layout = layout;
    this.#manner = manner;
    this.#transaction = transaction;
    this.#job = new LaunchdJob(layout);
  }

  async run(wish: () => Promise<Wish> | Wish): Promise<Outcome> {
    const { restart, now, say, warn, onBusy } = this.#manner;
    await this.#recover();
    const plan = await planChange(await wish());
    for (const warning of plan.warnings) warn(warning);

    const mustStart = restart === 'always' || (restart === 'if needed' && plan.program !== undefined);
    const isLoaded = await this.#isLoaded(mustStart);
    const running = isLoaded ? await findRunning(this.#layout) : undefined;
    const proven = running?.health.upstreams.some(isServing) ? await this.#prove(plan, running.health) : [];
    const action = isLoaded || mustStart ? this.#actionFor(plan, running?.health) : undefined;

    for (const difference of plan.differences) say(`  ${difference}`);
    if (running && action === 'restart' && !now && !(await untilQuiet(running.ops, onBusy)))
      warn('transfers are still running; restarting all the same');
    if (running) say(action === 'restart' ? 'Restarting the service.' : 'Applying that without a restart.');
    return { plan, action, ...(await this.#apply(plan, action, isLoaded, running, proven)) };
  }

  async #isLoaded(needsLaunchd: boolean): Promise<boolean> {
    if (this.#manner.restart === 'never') return false;
    const job = await this.#job.inspect().catch((error: unknown) => {
      if (needsLaunchd || !(error instanceof NoLaunchd)) throw error;
    });
    return job !== undefined;
  }

  async #prove(plan: Plan, health: Health): Promise<string[]> {
    // The plan has made sure that any key command is then the operator's own word.
    if (plan.handedOver && !plan.account) release();
    return prove(plan.settings, health).catch((error: unknown) => {
      throw new Error(`nothing was changed, as the new settings do not work: ${messageOf(error)}`);
    });
  }

  #actionFor(plan: Plan, health: Health | undefined): Journal['action'] {
    if (!health || this.#manner.restart === 'always') return 'restart';
    if (plan.program && (plan.handedOver || !keepsJob(plan, Date.now() - health.uptimeSeconds * 1000)))
      return 'restart';
    if (isOldRelease(health)) {
      if (!plan.program)
        this.#manner.warn(
          'the service is an older release, which may not know every setting; upgrade it with `install`',
        );
      return 'restart';
    }
    const { installed, settings } = plan;
    const before = {
      registry: health.listeners.registry ? installed.get('ANKA_PROXY_REGISTRY_LISTEN') : undefined,
      queue: health.listeners.queue ? installed.get('ANKA_PROXY_QUEUE_LISTEN') : undefined,
      ops: installed.get('ANKA_PROXY_OPS_LISTEN'),
    };
    const isElsewhere = listenersOf(settings).some(
      ([name, at]) => (health.listeners[name] ?? localUrl(at)) !== localUrl(at),
    );
    return isElsewhere || changesNeedingRestart(before, settings.listen).length > 0 ? 'restart' : 'reload';
  }

  async #apply(
    plan: Plan,
    action: Journal['action'],
    isLoaded: boolean,
    running: Running | undefined,
    proven: string[],
  ): Promise<Pick<Outcome, 'target' | 'health'>> {
    const [transaction, { waitMs }, { ops }] = [this.#transaction, this.#manner, plan.settings.listen];
    const isFirst = !entryAt(this.#layout.plist);
    makeFolders(this.#layout.home);
    await transaction.lock();
    const added = stage(plan, transaction);
    // With nothing to compare it to, a new program has to get ready. A setting may be part of the cure.
    const serving = unlessServing(proven, proven.length === 0 && plan.program !== undefined);

    const { signal, stopListening } = interruption();
    try {
      transaction.begin(isLoaded ? action : undefined);
      if (isLoaded && action === 'restart') await this.#job.stop();
      signal.throwIfAborted();
      const before = action === 'reload' && running && (await readHealth(running.ops));
      transaction.swap();
      // A first installation stays: launchd keeps it running, and it gets ready when the cause is gone.
      if (isFirst) transaction.commit();

      if (before) await this.#job.hangUp();
      const startedAt = performance.now();
      const target = action === 'restart' ? await this.#job.start() : undefined;
      const doubt = before ? unlessReloaded(before, serving) : unlessStartedSince(startedAt, serving);
      const health = action && (await confirm(ops, doubt, waitMs, signal));
      transaction.commit();
      return { target, health };
    } catch (error) {
      const why = `${messageOf(error)} (see \`anka-auth-proxy logs\` and \`doctor\`)`;
      if (isFirst && !transaction.unfinished) throw new Error(`installed, but ${why}`);
      await this.#goBack(added);
      throw new Error(`the change failed, and the previous installation is back: ${why}`);
    } finally {
      stopListening();
    }
  }

  async #goBack(added: string[] = []): Promise<void> {
    const { action, phase } = this.#transaction.unfinished ?? {};
    // What was not loaded before has been started only if the swap went through.
    if (action === 'restart' || (!action && phase === 'applied' && (await this.#isLoaded(false))))
      await this.#job.stop();
    this.#transaction.rollBack();
    await confineToServiceOf(this.#layout);
    await this.#resume(action);
    for (const path of added) remove(path);
    this.#transaction.commit();
  }

  /** Gets the service onto the files that are in place. */
  async #resume(action: Journal['action']): Promise<void> {
    if (!action) return;
    const before = await findRunning(this.#layout);
    if (!(await this.#job.inspect())) await this.#job.start();
    else if (before) await this.#job.hangUp();
    const ops =
      before?.ops ?? new SettingsReader({ env: {}, file: this.#layout.settings }).get('ANKA_PROXY_OPS_LISTEN');
    const ready = unlessServing([], true);
    const doubt = before && !isOldRelease(before.health) ? unlessReloaded(before.health, ready) : ready;
    await confirm(ops, doubt, Math.min(this.#manner.waitMs, 10_000)).catch((error: unknown) =>
      this.#manner.warn(messageOf(error)),
    );
  }

  /** A change that was killed stays if it got through and works. Otherwise it is undone. */
  async #recover(): Promise<void> {
    const [layout, transaction, { warn }] = [this.#layout, this.#transaction, this.#manner];
    // Version 0.1 moves the whole installation there during an upgrade.
    const previous = `${layout.home}.previous`;
    if (entryAt(previous) && !entryAt(layout.home)) rename(previous, layout.home);
    else if (entryAt(previous))
      warn(
        `an interrupted upgrade has left the earlier key and settings in ${previous}; remove that once the service works`,
      );
    if (!entryAt(layout.home)) return;
    await confineToServiceOf(layout);
    await transaction.lock();
    const { phase, action } = transaction.unfinished ?? {};
    if (!phase) return;

    if (phase === 'applied' && (await this.#works())) {
      await this.#resume(action && 'reload');
      transaction.commit();
      warn('an earlier change was interrupted; it works, so it stays');
    } else {
      await this.#goBack();
      warn('an earlier change was interrupted; it has been undone');
    }
  }

  async #works(): Promise<boolean> {
    const running = await findRunning(this.#layout);
    if (!running?.health.ready) return false;
    const wish = { layout: this.#layout, sources: { env: {}, file: this.#layout.settings } };
    return planChange(wish)
      .then(({ settings }) => prove(settings, running.health))
      .then(
        () => true,
        () => false,
      );
  }
}

/** Ctrl-C, or a lost terminal, then leads back instead of leaving the service stopped. A second one ends the process. */
function interruption(): { signal: AbortSignal; stopListening(): void } {
  const controller = new AbortController();
  const signals = ['SIGINT', 'SIGTERM', 'SIGHUP'];
  const stopListening = () => {
    for (const name of signals) process.off(name, abort);
  };
  const abort = () => {
    stopListening();
    controller.abort(new Error('it was interrupted'));
  };
  for (const name of signals) process.on(name, abort);
  return { signal: controller.signal, stopListening };
}
