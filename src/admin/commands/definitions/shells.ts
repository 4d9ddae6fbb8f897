/** The file in dist/ that holds each shell's completion. */
export const COMPLETION_FILES = { zsh: '_anka-auth-proxy', bash: 'anka-auth-proxy.bash' } as const;

export type Shell = keyof typeof COMPLETION_FILES;
