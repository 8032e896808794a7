declare module 'mercurius/lib/subscriber' {
  export const SubscriptionContext: any;
}
