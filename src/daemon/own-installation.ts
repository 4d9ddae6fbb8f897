import {
  digestJob,
  digestLogins,
  digestSettingsFile,
  type InForce,
  type JobDigests,
  readDigestKey,
} from '../shared/installation/in-force.ts';
import { type Layout, layoutOfProgram } from '../shared/installation/layout.ts';
import type { Settings } from '../shared/settings/settings.ts';

/** The installation as the service sees it. */
export class OwnInstallation {
  readonly #layout: Layout;
  readonly #job: JobDigests;

  private constructor(layout: Layout, program: string) {
    this.#layout = layout;
    this.#job = digestJob(layout, program);
  }

  /**
   * Undefined if the program in this folder is not an installed one. Call it as the process starts, because a change
   * may replace the program and the plist at any time after that.
   */
  static ofProgram(folder: string): OwnInstallation | undefined {
    const layout = layoutOfProgram(folder);
    return layout && new OwnInstallation(layout, folder);
  }

  inForceWith({ settingsFile, services }: Settings): InForce {
    const key = readDigestKey(this.#layout);
    if (!key || !settingsFile) return this.#job;
    const settings = digestSettingsFile(key, settingsFile.bytes);
    return { ...this.#job, settings, logins: digestLogins(key, services) };
  }
}
