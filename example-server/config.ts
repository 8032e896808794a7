export const LIMITS = {
  /** Of an HTTP body, and of a WebSocket message. */
  requestBytes: 512 * 1024,
  documentTokens: 1000,
  subscriptionsPerSocket: 20,
  /** Stored at once, in any state, by all servers together. */
  exports: 20,
  exportSeconds: 60,
  /** Of a schedule's key, and of a cron expression that is put into words. */
  nameLength: 1024,
  notes: 50,
  noteLength: 200,
};

export interface Config {
  mongodbUri: string | undefined;
  host: string;
  port: number;
  /** When set, every operation needs `Authorization: Bearer <token>`. */
  apiToken: string | undefined;
}

export function readConfig(env: NodeJS.ProcessEnv): Config {
  const host = env.HOST || '127.0.0.1';
  const port = env.PORT || '4000';
  const apiToken = env.API_TOKEN || undefined;
  if (!/^\d{1,5}$/.test(port) || Number(port) > 65_535) {
    throw new Error(`PORT is "${port}". Use a number from 0 to 65535.`);
  }
  if (apiToken && (apiToken !== apiToken.trim() || /[^\x20-\x7e\xa0-\xff]/.test(apiToken))) {
    throw new Error('API_TOKEN cannot be sent in an HTTP header. Use ASCII characters, with no space at either end.');
  }
  if (!apiToken && !isLoopback(host)) {
    throw new Error(
      `HOST is "${host}", which other machines may reach. Set API_TOKEN to a long secret, or unset HOST.`,
    );
  }
  return { mongodbUri: env.MONGODB_URI || undefined, host, port: Number(port), apiToken };
}

export function isLoopback(hostname: string): boolean {
  return /^(localhost|127(\.\d{1,3}){3}|::1|\[::1\])$/i.test(hostname);
}
